"""A LangChain vector store on one index."""

try:
    from streamlsf.integrations.langchain.store import StreamLSFVectorStore
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}: install streamlsf with its 'langchain' extra") from error

__all__ = ["StreamLSFVectorStore"]

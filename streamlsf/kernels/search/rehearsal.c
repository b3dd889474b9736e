#include "search/search.h"

Status rehearse_meeting(Search *search, uint64_t row_id, size_t step, bool *sees) {
    Rehearsal *rehearsal = search->request->rehearsal;
    Row row;
    if (!(*sees = row_id != rehearsal->own && row_id < rehearsal->row_stop)) return OK;
    Status status = fetch_row(search, row_id, &row);
    if (status) return status;
    *sees = !(ops->distance(row.payload.data, search->contents->half, rehearsal->centre,
                            search->filters->dim) < rehearsal->radius);
    Found found = {(float)step, similarity_to(search, &row)};
    bool is_neighbour = *sees && rehearsal->traces && found.similarity >= rehearsal->least_similarity;
    return is_neighbour ? buffer_append(&rehearsal->found, &found, sizeof found) : OK;
}

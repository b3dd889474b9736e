#include "kernels.h"

#include <stdlib.h>

void *buffer_extend(Buffer *buffer, size_t size) {
    if (size > SIZE_MAX / 4 - buffer->size) return NULL;
    if (buffer->size + size > buffer->capacity || !buffer->data) {
        size_t capacity = 2 * (buffer->size + size) + 960;
        void *grown = realloc(buffer->data, capacity);
        if (!grown) return NULL;
        buffer->data = grown;
        buffer->capacity = capacity;
    }
    buffer->size += size;
    return (uint8_t *)buffer->data + buffer->size - size;
}

/* GCC's unwinder, as built for glibc, calls _dl_find_object. This gives it one for a static musl
   program, whose only object is the program itself. */

#define _GNU_SOURCE
#include <link.h>
#include <pthread.h>

/* The unwinder's own references to these are weak, and would not bring them into the link. */
void *const needed_by_the_unwinder[] = {pthread_once, pthread_mutex_lock, pthread_mutex_unlock};

struct found_object {
    unsigned long long flags;
    void *start, *end, *link_map, *eh_frame_hdr;
};

static int note_tables(struct dl_phdr_info *object, size_t size, void *found) {
    for (int i = 0; i < object->dlpi_phnum; i++)
        if (object->dlpi_phdr[i].p_type == PT_GNU_EH_FRAME) {
            ((struct found_object *)found)->eh_frame_hdr = (void *)(object->dlpi_addr + object->dlpi_phdr[i].p_vaddr);
            return 1;
        }
    return 0;
}

int _dl_find_object(void *address, struct found_object *found) {
    return dl_iterate_phdr(note_tables, found) ? 0 : -1;
}

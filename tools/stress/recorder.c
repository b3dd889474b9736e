/* Preloaded into a process, it logs every call that changes or syncs a file under $RECORDER_ROOT.

   A record in $RECORDER_LOG is the line "kind number size path", and then `size` bytes.
   With $RECORDER_KILL set, the process is killed as soon as LMDB has written a commit's header. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(name) *)dlsym(RTLD_NEXT, #name))

enum { SECTOR = 512 };

static _Thread_local int is_syncing;

/* A sync holds the log's lock, so that what others write meanwhile is logged after it. */
static long open_log(void) {
    long log = syscall(SYS_openat, AT_FDCWD, getenv("RECORDER_LOG"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    if (!is_syncing) syscall(SYS_flock, log, LOCK_EX);
    return log;
}

static void close_log(long log) {
    int saved = errno;
    syscall(SYS_flock, log, LOCK_UN);
    syscall(SYS_close, log);
    errno = saved;
}

static void record(const char *kind, const char *path, long number, const void *data, size_t size) {
    const char *root = getenv("RECORDER_ROOT");
    if (!root || strncmp(path, root, strlen(root))) return;
    int saved = errno;
    char head[PATH_MAX + 64];
    int length = snprintf(head, sizeof head, "%s %ld %zu %s\n", kind, number, size, path);
    struct iovec parts[] = {{head, (size_t)length}, {(void *)data, size}};
    long log = open_log();
    if (syscall(SYS_writev, log, parts, 2) != (long)(length + size)) abort();
    close_log(log);
    errno = saved;
}

static void record_open_file(const char *kind, int fd, long number, const void *data, size_t size) {
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0) record(kind, path, number, data, size);
}

/* `path` gets the whole path of a name within an open folder. */
static const char *within(int folder, const char *name, char path[2 * PATH_MAX]) {
    if (folder == AT_FDCWD || name[0] == '/') return name;
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", folder);
    ssize_t length = readlink(link, path, PATH_MAX);
    snprintf(path + (length > 0 ? length : 0), PATH_MAX, "/%s", name);
    return path;
}

static int opened(int folder, const char *name, int flags, va_list rest) {
    char room[2 * PATH_MAX];
    const char *path = within(folder, name, room);
    int is_new = flags & O_CREAT && access(path, F_OK);
    int fd = REAL(openat64)(folder, name, flags, flags & O_CREAT ? va_arg(rest, int) : 0);
    if (fd >= 0 && is_new) record("create", path, 0, "", 0);
    else if (fd >= 0 && flags & O_TRUNC) record("truncate", path, 0, "", 0);
    return fd;
}

#define OPEN(name, folder, ...)                     \
    int name(__VA_ARGS__, int flags, ...) {         \
        va_list rest;                               \
        va_start(rest, flags);                      \
        int fd = opened(folder, path, flags, rest); \
        va_end(rest);                               \
        return fd;                                  \
    }
OPEN(open, AT_FDCWD, const char *path)
OPEN(open64, AT_FDCWD, const char *path)
OPEN(openat, folder, int folder, const char *path)
OPEN(openat64, folder, int folder, const char *path)

ssize_t pwrite(int fd, const void *data, size_t size, off_t offset) {
    ssize_t done = REAL(pwrite)(fd, data, size, offset);
    if (done > 0) record_open_file("write", fd, offset, data, (size_t)done);
    if (size < SECTOR && getenv("RECORDER_KILL")) raise(SIGKILL);
    return done;
}

ssize_t write(int fd, const void *data, size_t size) {
    ssize_t done = REAL(write)(fd, data, size);
    if (done > 0) record_open_file("write", fd, lseek(fd, 0, SEEK_CUR) - done, data, (size_t)done);
    return done;
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    off_t offset = lseek(fd, 0, SEEK_CUR);
    ssize_t done = REAL(writev)(fd, parts, count);
    for (int i = 0; i < count && done > 0; offset += (off_t)parts[i++].iov_len)
        record_open_file("write", fd, offset, parts[i].iov_base, parts[i].iov_len);
    return done;
}

#define SYNC(name)                                           \
    int name(int fd) {                                       \
        long log = open_log();                               \
        is_syncing = 1;                                      \
        int failed = REAL(name)(fd);                         \
        if (!failed) record_open_file("sync", fd, 0, "", 0); \
        is_syncing = 0;                                      \
        close_log(log);                                      \
        return failed;                                       \
    }
SYNC(fsync)
SYNC(fdatasync)

int renameat(int folder, const char *from, int new_folder, const char *to) {
    char room[2 * PATH_MAX];
    int failed = REAL(renameat)(folder, from, new_folder, to);
    if (!failed) record("rename", within(folder, from, room), 0, to, strlen(to));
    return failed;
}

int rename(const char *from, const char *to) { return renameat(AT_FDCWD, from, AT_FDCWD, to); }

int unlinkat(int folder, const char *name, int flags) {
    char room[2 * PATH_MAX];
    int failed = REAL(unlinkat)(folder, name, flags);
    if (!failed) record("unlink", within(folder, name, room), 0, "", 0);
    return failed;
}

int unlink(const char *path) { return unlinkat(AT_FDCWD, path, 0); }

int mkdir(const char *path, mode_t mode) {
    int failed = REAL(mkdir)(path, mode);
    if (!failed) record("mkdir", path, 0, "", 0);
    return failed;
}

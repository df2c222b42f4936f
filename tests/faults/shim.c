/* Preloaded into a process, makes calls on the files under one folder fail. __init__.py describes the variables. */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define SPARED_SLOTS 4096

static const char *folder, *log_file, *name_part, *operations;
static double rate;
static int flock_errno, fixed_errno, lasting;
static uint64_t draws;
/* The hashes of the calls that have just failed, and so succeed when they are next made. */
static uint64_t spared[SPARED_SLOTS];

static const char *setting(const char *name, const char *otherwise) {
    const char *value = getenv(name);
    return value ? strdup(value) : otherwise;
}

__attribute__((constructor)) static void read_settings(void) {
    log_file = setting("FAULTS_LOG", "/dev/null");
    name_part = setting("FAULTS_NAME", "");
    operations = setting("FAULTS_OPERATIONS", "");
    rate = atoi(setting("FAULTS_PER_MILLION", "0")) / 1e6;
    flock_errno = atoi(setting("FAULTS_FLOCK_ERRNO", "0"));
    fixed_errno = atoi(setting("FAULTS_ERRNO", "0"));
    lasting = atoi(setting("FAULTS_LASTING", "0"));
    draws = (uint64_t)atoi(setting("FAULTS_SEED", "0")) << 32;
    folder = setting("FAULTS_FOLDER", NULL);
}

/* SplitMix64. */
static uint64_t draw(void) {
    uint64_t bits = __atomic_add_fetch(&draws, 1, __ATOMIC_RELAXED) * 0x9E3779B97F4A7C15u;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9u;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBu;
    return bits ^ (bits >> 31);
}

/* FNV-1a. */
static uint64_t hash(uint64_t state, const char *text) {
    for (; *text; text++) state = (state ^ (unsigned char)*text) * 0x100000001B3u;
    return state;
}

/* Finds the full path of `name` within the open file or folder `base`, and says whether it is under the folder. */
static int is_watched(int base, const char *name, char *path) {
    if (!folder || !name) return 0;
    ssize_t length = 0;
    if (name[0] != '/') {
        char link[64] = "/proc/self/cwd";
        if (base != AT_FDCWD) snprintf(link, sizeof link, "/proc/self/fd/%d", base);
        int errno_before = errno;
        length = readlink(link, path, PATH_MAX - 2);
        errno = errno_before;
        if (length < 0) return 0;
        if (name[0]) path[length++] = '/';
    }
    snprintf(path + length, PATH_MAX - length, "%s", name);
    size_t prefix = strlen(folder);
    return strncmp(path, folder, prefix) == 0 && (path[prefix] == '/' || path[prefix] == '\0');
}

/* The log is written by system calls, which pass this library by. */
static int inject(const char *operation, const char *path, int number) {
    char line[PATH_MAX + 64];
    int length = snprintf(line, sizeof line, "%d %s %d %s\n", getpid(), operation, number, path);
    long log = syscall(SYS_openat, AT_FDCWD, log_file, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0644);
    if (log >= 0) {
        syscall(SYS_write, log, line, length);
        syscall(SYS_close, log);
    }
    errno = number;
    return 1;
}

static int fails(const char *operation, int base, const char *name) {
    char path[PATH_MAX];
    if (!is_watched(base, name, path)) return 0;
    if (strcmp(operation, "flock") == 0 && flock_errno) return inject(operation, path, flock_errno);
    if (!strstr(path, name_part) || !strstr(operations, operation)) return 0;

    uint64_t call = hash(hash(0xCBF29CE484222325u, operation), path);
    uint64_t *slot = &spared[call % SPARED_SLOTS];
    if (!lasting && *slot == call) {
        *slot = 0;
        return 0;
    }
    uint64_t bits = draw();
    if ((bits >> 11) * 0x1p-53 >= rate) return 0;
    *slot = call;
    if (fixed_errno) return inject(operation, path, fixed_errno);
    return inject(operation, path, bits & 1 ? ESTALE : EIO);
}

/* Each wrapper has a name of its own in C, so that it need not repeat the system's declaration exactly. */
#define WRAP(type, failure, function, parameters, arguments, operation, base, name) \
    type wrapped_##function parameters __asm__(#function);                          \
    type wrapped_##function parameters {                                            \
        static type(*real) parameters;                                              \
        if (!real) real = dlsym(RTLD_NEXT, #function);                              \
        if (fails(operation, base, name)) return failure;                           \
        return real arguments;                                                      \
    }

static int open_at(int base, const char *name, int flags, va_list rest) {
    int has_mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE;
    int mode = has_mode ? va_arg(rest, int) : 0;
    if (fails("open", base, name)) return -1;
    return syscall(SYS_openat, base, name, flags, mode);
}

#define WRAP_OPEN(function, parameters, base)               \
    int wrapped_##function parameters __asm__(#function);   \
    int wrapped_##function parameters {                     \
        va_list rest;                                       \
        va_start(rest, flags);                              \
        int descriptor = open_at(base, name, flags, rest);  \
        va_end(rest);                                       \
        return descriptor;                                  \
    }

typedef const char *Name;

WRAP_OPEN(open, (Name name, int flags, ...), AT_FDCWD)
WRAP_OPEN(open64, (Name name, int flags, ...), AT_FDCWD)
WRAP_OPEN(openat, (int base, Name name, int flags, ...), base)
WRAP_OPEN(openat64, (int base, Name name, int flags, ...), base)
WRAP(ssize_t, -1, read, (int file, void *to, size_t size), (file, to, size), "read", file, "")
WRAP(ssize_t, -1, pread64, (int file, void *to, size_t size, off64_t at), (file, to, size, at), "read", file, "")
WRAP(ssize_t, -1, write, (int file, void *from, size_t size), (file, from, size), "write", file, "")
WRAP(ssize_t, -1, pwrite64, (int file, void *from, size_t size, off64_t at), (file, from, size, at), "write", file, "")
WRAP(int, -1, stat64, (Name name, void *to), (name, to), "stat", AT_FDCWD, name)
WRAP(int, -1, lstat64, (Name name, void *to), (name, to), "stat", AT_FDCWD, name)
WRAP(int, -1, fstatat64, (int base, Name name, void *to, int flags), (base, name, to, flags), "stat", base, name)
WRAP(int, -1, __xstat64, (int version, Name name, void *to), (version, name, to), "stat", AT_FDCWD, name)
WRAP(int, -1, __lxstat64, (int version, Name name, void *to), (version, name, to), "stat", AT_FDCWD, name)
WRAP(int, -1, statvfs64, (Name name, void *to), (name, to), "stat", AT_FDCWD, name)
WRAP(int, -1, access, (Name name, int mode), (name, mode), "stat", AT_FDCWD, name)
WRAP(DIR *, NULL, opendir, (Name name), (name), "list", AT_FDCWD, name)
WRAP(DIR *, NULL, fdopendir, (int file), (file), "list", file, "")
WRAP(int, -1, rename, (Name from, Name to), (from, to), "rename", AT_FDCWD, to)
WRAP(int, -1, mkdir, (Name name, mode_t mode), (name, mode), "mkdir", AT_FDCWD, name)
WRAP(int, -1, unlink, (Name name), (name), "remove", AT_FDCWD, name)
WRAP(int, -1, unlinkat, (int base, Name name, int flags), (base, name, flags), "remove", base, name)
WRAP(int, -1, rmdir, (Name name), (name), "remove", AT_FDCWD, name)
WRAP(int, -1, flock, (int file, int how), (file, how), "flock", file, "")

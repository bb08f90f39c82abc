/* musl's side of the benchmark, which cannot share a process with glibc.
 *
 * peer WORK PROGRAM DESCRIPTORS BYTES THREADS opens that many descriptors and touches that many
 * bytes. Then, for each count that it reads, it does WORK that many times on each thread, and writes
 * the nanoseconds that each took. Numbers are native 64-bit words. */

#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <spawn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define MOST 4096
#define CHECK(ok) do { if (!(ok)) { fputs("peer: failed: " #ok "\n", stderr); exit(1); } } while (0)

static char *program;
static posix_spawn_file_actions_t *actions;
static void (*work)(void);
static uint64_t count, times[2][MOST];

static void spawn(void)
{
    char *argv[] = { program, 0 }, *envp[] = { 0 };
    pid_t pid;
    int status;
    CHECK(!posix_spawn(&pid, program, actions, 0, argv, envp));
    CHECK(waitpid(pid, &status, 0) == pid && !status);
}

static void *nothing(void *arg) { return arg; }

static void thread(void)
{
    pthread_t id;
    CHECK(!pthread_create(&id, 0, nothing, 0) && !pthread_join(id, 0));
}

static uint64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000ull + time.tv_nsec;
}

static void *batch(void *out)
{
    for (uint64_t i = 0; i < count; i++) {
        uint64_t start = now();
        work();
        ((uint64_t *)out)[i] = now() - start;
    }
    return 0;
}

int main(int argc, char **argv)
{
    CHECK(argc == 6);
    work = strcmp(argv[1], "thread") ? spawn : thread;
    program = argv[2];
    for (long i = atol(argv[3]); i > 0; i--)
        CHECK(open("/dev/null", O_RDONLY | O_CLOEXEC) >= 0);
    size_t bytes = atol(argv[4]);
    if (bytes) {
        char *memory = mmap(0, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(memory != MAP_FAILED);
        madvise(memory, bytes, MADV_NOHUGEPAGE);
        memset(memory, 1, bytes);
    }
    static posix_spawn_file_actions_t to_pipe;
    if (!strcmp(argv[1], "spawn-to-pipe")) {
        int ends[2];
        actions = &to_pipe;
        CHECK(!pipe2(ends, O_CLOEXEC) && !posix_spawn_file_actions_init(actions));
        CHECK(!posix_spawn_file_actions_adddup2(actions, ends[1], 1));
    }
    int threads = atoi(argv[5]);
    while (fread(&count, sizeof count, 1, stdin) == 1) {
        pthread_t second;
        CHECK(count <= MOST && (threads == 1 || !pthread_create(&second, 0, batch, times[1])));
        batch(times[0]);
        CHECK(threads == 1 || !pthread_join(second, 0));
        for (int i = 0; i < threads; i++)
            CHECK(fwrite(times[i], sizeof count, count, stdout) == count);
        CHECK(!fflush(stdout));
    }
    return 0;
}

/* Uses this library and the Rust library of neighbour.rs in one program, as C or C++. */
#include <linux/sched.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

#include "bareclone.h"

#ifdef __cplusplus
extern "C"
#endif
int neighbour(int index);

static int child(void *index) { return neighbour(*(int *)index); }

static int status_of(int index)
{
    struct clone_args args;
    int status = -1;
    memset(&args, 0, sizeof args);
    args.exit_signal = SIGCHLD;
    waitpid(bareclone_clone3(&args, sizeof args, child, &index), &status, 0);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

int main(void)
{
    /* The second child panics, and the neighbour's own code must be what handles that. */
    if (status_of(1) != 20 || status_of(5) != 99)
        return 1;
    puts("passed");
    return 0;
}

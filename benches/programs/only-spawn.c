/* Runs its arguments as a program and waits, to be weighed. only-spawn.rs does the same. */

#include <spawn.h>
#include <sys/wait.h>

int main(int argc, char **argv, char **envp)
{
    pid_t pid;
    int status;
    if (argc < 2)
        return 2;
    if (posix_spawn(&pid, argv[1], 0, 0, argv + 1, envp) || waitpid(pid, &status, 0) < 0)
        return 1;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 1;
}

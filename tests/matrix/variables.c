/* Thread-local variables of each kind, with names that start with MODEL. */

#define JOIN(a, b) a##b
#define NAMED(a, b) JOIN(a, b)
#define OWN(name) NAMED(MODEL, _##name)

int *OWN(address)(void);

#ifdef DEFINES

__thread int OWN(shared) = 40;

int *OWN(address)(void) { return &OWN(shared); }

#else

extern __thread int OWN(shared);
static __thread volatile int private = 100;
static __thread volatile char zeros[100] __attribute__((aligned(64)));
static int step;

__attribute__((constructor)) static void set_step(void) { step = 1; }

/* 141 on a thread's first call, and 3 more on each later one. */
int OWN(count)(void)
{
    volatile unsigned long address = (unsigned long)zeros;
    if (OWN(address)() != &OWN(shared) || address % 64 != 0)
        return -1;
    return (OWN(shared) += step) + private++ + zeros[99]++;
}

#endif

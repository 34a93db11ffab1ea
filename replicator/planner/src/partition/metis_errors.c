/*
 * Error handling for METIS that leaves the process's signals alone.
 *
 * METIS reports an error to itself by raising SIGTERM or SIGABRT, and for the time of a call it
 * installs handlers for both that jump back to the call's start. A SIGTERM from outside then makes
 * any thread jump, which is a crash. The handlers that it puts back afterwards have lost their
 * flags, SA_SIGINFO among them. No caller can prevent that, since handlers belong to the whole
 * process and METIS installs them again in nested calls.
 *
 * All of that is in one object file of METIS's library, GKlib's error.o. This file defines each
 * symbol that the rest of METIS takes from it, so the linker leaves it out, and an error jumps
 * without a signal. If a later METIS needs a further symbol of it, linking fails with duplicates.
 */

#include <setjmp.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

/* Partitioning nests two calls. */
enum { MAX_DEPTH = 8 };

/* Each entry point of METIS calls gk_sigtrap, and then setjmp(gk_jbufs[gk_cur_jbufs]). */
__thread jmp_buf gk_jbufs[MAX_DEPTH];
__thread int gk_cur_jbufs = -1;

int gk_sigtrap(void) {
    /* METIS does not look at the result, so there is no way to refuse. */
    if (++gk_cur_jbufs == MAX_DEPTH) {
        abort();
    }
    return 1;
}

int gk_siguntrap(void) {
    if (gk_cur_jbufs < 0) {
        return 0;
    }
    gk_cur_jbufs--;
    return 1;
}

/* Ends the innermost call. It returns "out of memory" for SIGABRT, and a plain error otherwise. */
static void fail(int cause) {
    fputc('\n', stderr);
    if (gk_cur_jbufs < 0) {
        abort();
    }
    longjmp(gk_jbufs[gk_cur_jbufs], cause);
}

void gk_errexit(int cause, char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fail(cause);
}

void errexit(char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fail(SIGTERM);
}

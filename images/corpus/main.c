/* The start of the kernel, and its endings:

   exit         writes 0 to port F4h, or 1 after an error
   expect-off   prints "END 0" if all went well, and powers off either way
   expect-halt  the same, but halts for good
   prompt       does its work when a line is typed at "$ ", and prompts again
   panic        powers off, after a panic if there is an error that it cannot handle */
#include "kernel.h"

enum { EXIT_PORT = 0xF4, LINE_STATUS = 5, DATA_READY = 1 };

static void work(void) {
    uint32_t start = ticks();
    if (disk_open() || give_up(NO_DISK, 0))
        for (int turn = 0; turn < (has(TEN_TIMES) ? 10 : 1); turn++)
            run_workload();
    if (has(PRINTS_DURATION))
        print_value("ms", (ticks() - start) / TICKS_PER_MS);
    if (has(PRINTS_COUNTERS))
        print_value("commands", commands), print_value("retries", retries);
    if (has(PRINTS_POLLS))
        print_value("polls", polls);
}

static void read_line(void) {
    print("$ ");
    for (char c = 0; c != '\n'; put(c)) {
        while (!(in8(COM1 + LINE_STATUS) & DATA_READY))
            ;
        c = in8(COM1);
        c = c == '\r' ? '\n' : c;
    }
}

void from_multiboot(uint32_t magic, const uint32_t *info) {
    (void)magic;
    if (!parse_options(AT(const char, info[4])))
        print("unknown word on the command line\n"), out8(EXIT_PORT, 2);
    while (has(PROMPT))
        read_line(), work();
    work();
    if (has(EXIT))
        out8(EXIT_PORT, has_failed);
    if (!has_failed)
        print("END 0\n");
    has(EXPECT_HALT) ? halt() : power_off();
}

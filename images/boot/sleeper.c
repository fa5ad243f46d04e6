/* A 64-bit kernel that waits in every way, to try a clock that skips. Its command line says how. */
#include "probe.h"

#define HPET(offset) (*AT(volatile uint64_t, 0xFED00000 + (offset)))
enum { EOI = 0xB0, TIMER = 0x320, INITIAL = 0x380, CURRENT = 0x390, DIVIDER = 0x3E0 };
enum { PIC_TIMER = 0x08, PIC_RTC = 0x70, APIC_TIMER = 0x30, BY_128 = 0xA };
enum { MASKED = 1 << 16, PERIODIC = 1 << 17, BY_TSC = 1 << 18 };
enum { IDE = 0x1F0, BUSY = 0x80, MILLISECOND = 1000000 };

static uint64_t idt[256][2];
static volatile int count;
static volatile struct __attribute__((aligned(32))) {
    uint64_t version, stamp, time;
    uint32_t multiplier;
    int8_t shift;
} kvm_clock;

void put(char c) { out8(COM1, c); }

static void write_msr(uint32_t number, uint64_t value) {
    __asm__ volatile("wrmsr" ::"c"(number), "a"((uint32_t)value), "d"(value >> 32) : "memory");
}

static uint64_t cycles(void) { return __builtin_ia32_rdtsc(); }

static uint64_t to_nanoseconds(uint64_t count) {
    count = kvm_clock.shift < 0 ? count >> -kvm_clock.shift : count << kvm_clock.shift;
    return (unsigned __int128)count * kvm_clock.multiplier >> 32;
}

static uint64_t cycles_in(uint64_t milliseconds) {
    return milliseconds * (((uint64_t)MILLISECOND << 32) / to_nanoseconds(1ull << 32));
}

/* In nanoseconds: by the HPET, by kvmclock and by the TSC. */
static void read_clocks(uint64_t times[3]) {
    uint64_t version;
    do {
        version = kvm_clock.version;
        times[1] = kvm_clock.time + to_nanoseconds(cycles() - kvm_clock.stamp);
    } while (version != kvm_clock.version);
    times[0] = HPET(0xF0) * 10;
    times[2] = to_nanoseconds(cycles());
}

static void print_number(uint64_t value) {
    if (value >= 10)
        print_number(value / 10);
    put('0' + value % 10);
}

HANDLER(on_timer, out8(0x20, 0x20))
HANDLER(on_rtc, cmos(0x0C); out8(0xA0, 0x20); out8(0x20, 0x20))
HANDLER(on_apic, APIC(EOI) = 0)

static void attach(int vector, void (*handler)(void *)) {
    uint16_t code;
    __asm__("mov %%cs, %0" : "=r"(code));
    uint64_t at = (uint64_t)handler;
    idt[vector][0] = (at >> 16 << 16 | 0x8E00) << 32 | (uint32_t)code << 16 | (at & 0xFFFF);
}

static void start_pit(uint16_t ticks) {
    out8(0x43, 0x34), out8(0x40, ticks), out8(0x40, ticks >> 8);
    out8(0x21, 0xFE);
}

static void halt(void) { __asm__ volatile("sti; hlt; cli"); }

/* Prints the source, and how many milliseconds each clock saw pass. */
#define SLEEP(source, interrupts, start, stop)                                                     \
    {                                                                                              \
        uint64_t before[3], after[3];                                                              \
        read_clocks(before);                                                                       \
        start;                                                                                     \
        for (count = 0; count < (interrupts);)                                                     \
            halt();                                                                                \
        stop;                                                                                      \
        read_clocks(after);                                                                        \
        print(source);                                                                             \
        for (int clock = 0; clock < 3; clock++)                                                    \
            put(' '), print_number((after[clock] - before[clock]) / MILLISECOND);                  \
        put('\n');                                                                                 \
    }

/* Each takes ten seconds. */
static void sleep_on_every_timer(bool with_deadline) {
    const uint32_t second = 1000000000 / 128;
    SLEEP("periodic", 10, (APIC(TIMER) = APIC_TIMER | PERIODIC, APIC(INITIAL) = second), APIC(INITIAL) = 0)
    SLEEP("one-shot", 1, (APIC(TIMER) = APIC_TIMER, APIC(INITIAL) = 10 * second), )
    /* The first interrupt is one that has waited since the start. */
    SLEEP("pit", 201, start_pit(59659), out8(0x21, 0xFF))
    SLEEP("rtc", 21, (out8(0x70, 0x0A), out8(0x71, 0x2F), out8(0x70, 0x0B), out8(0x71, 0x42), out8(0x21, 0xFB)),
          (out8(0x70, 0x0B), out8(0x71, 0x02), out8(0x21, 0xFF)))
    *AT(volatile uint32_t, 0xFEC00000) = 0x10 + 2 * 20;
    *AT(volatile uint32_t, 0xFEC00010) = APIC_TIMER;
    SLEEP("hpet", 1, (HPET(0x148) = HPET(0xF0) + 1000000000, HPET(0x140) = 20 << 9 | 4), )
    if (with_deadline)
        SLEEP("deadline", 1, (APIC(TIMER) = APIC_TIMER | BY_TSC, write_msr(0x6E0, cycles() + cycles_in(10000))), )
}

/* Loops that end by themselves, though their registers come round again and again. */
static void spin_in_every_way(void) {
    __asm__ volatile("1: rdtsc; shl $32, %%rdx; or %%rdx, %%rax; cmp %0, %%rax; setb %%cl\n"
                     "xor %%eax, %%eax; xor %%edx, %%edx; test %%cl, %%cl; jnz 1b" ::"r"(cycles() + cycles_in(300))
                     : "rax", "rcx", "rdx");
    APIC(TIMER) = MASKED, APIC(INITIAL) = 300 * MILLISECOND / 128;
    __asm__ volatile("1: cmpl $0, %0; setne %%cl; test %%cl, %%cl; jnz 1b" ::"m"(APIC(CURRENT)) : "rcx");
    static uint32_t polls = 20000;
    __asm__ volatile("1: inb %%dx, %%al; decl %0; jnz 1b" : "+m"(polls) : "d"(IDE + 7) : "rax");
    start_pit(0);
    for (count = 0; count < 6;)
        __asm__ volatile("sti");
}

/* Reads ten sectors. It sleeps while it waits, and gives up after 300 ms by the TSC. */
static bool read_impatiently(void) {
    start_pit(11932);
    for (int lba = 0; lba < 10; lba++) {
        uint64_t deadline = cycles() + cycles_in(300);
        const uint8_t registers[] = {1, lba, 0, 0, 0xE0, 0x40};
        for (int index = 0; index < 6; index++)
            out8(IDE + 2 + index, registers[index]);
        while (in8(IDE + 7) & BUSY) {
            if (cycles() > deadline)
                return false;
            halt();
        }
    }
    return true;
}

void from_zero_page(const uint8_t *page) {
    const char *words = AT(const char, *(const uint32_t *)(page + 0x228));
    attach(PIC_TIMER, on_timer);
    attach(PIC_RTC, on_rtc);
    attach(APIC_TIMER, on_apic);
    struct __attribute__((packed)) { uint16_t limit; void *base; } pointer = {sizeof idt - 1, idt};
    __asm__ volatile("lidt %0" ::"m"(pointer) : "memory");
    write_msr(0x4B564D01, (uint64_t)&kvm_clock + 1);
    out8(0x21, 0xFF);
    HPET(0x10) = 1;
    APIC(DIVIDER) = BY_128;

    if (word_after(words, "sleep"))
        sleep_on_every_timer(word_after(words, "deadline"));
    if (word_after(words, "spin"))
        spin_in_every_way();
    if (word_after(words, "flush"))
        SLEEP("flush", 0, out8(IDE + 7, 0xE7), )
    while (word_after(words, "panic")) {}
    out8(0xF4, word_after(words, "read") && !read_impatiently());
}

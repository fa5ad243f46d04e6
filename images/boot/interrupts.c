/* Takes interrupts as a 32-bit teaching kernel would, relying on what a BIOS has set up. */
#include "probe.h"

#ifdef __i386__
#define PIC_TIMER 0x08
#define PIC_SERIAL 0x0C
#define PIC_RTC 0x70
#define APIC_TIMER 0x30

static uint64_t idt[256];
static volatile int count;

HANDLER(on_timer, out8(0x20, 0x20))
HANDLER(on_serial, in8(COM1 + 2); out8(COM1 + 1, 0); out8(0x20, 0x20))
HANDLER(on_rtc, cmos(0x0C); out8(0xA0, 0x20); out8(0x20, 0x20))
HANDLER(on_apic, APIC(0xB0) = 0)

static void attach(int vector, void (*handler)(void *)) {
    uint16_t code;
    __asm__("mov %%cs, %0" : "=r"(code));
    uint32_t at = (uint32_t)handler;
    idt[vector] = (uint64_t)(at >> 16 << 16 | 0x8E00) << 32 | (uint32_t)code << 16 | (at & 0xFFFF);
}

static void wait_for(int interrupts, const char *source) {
    for (count = 0; count < interrupts;)
        __asm__ volatile("sti; hlt; cli");
    print("interrupted by ");
    print(source);
    put('\n');
}

void count_interrupts(void) {
    attach(PIC_TIMER, on_timer);
    attach(PIC_SERIAL, on_serial);
    attach(PIC_RTC, on_rtc);
    attach(APIC_TIMER, on_apic);
    struct __attribute__((packed)) { uint16_t limit; void *base; } pointer = {sizeof idt - 1, idt};
    __asm__ volatile("lidt %0" ::"m"(pointer) : "memory");

    wait_for(2, "the timer");

    out8(0x21, ~(1 << 4));
    out8(COM1 + 4, 0x08);
    out8(COM1 + 1, 0x02);
    wait_for(1, "the serial port");

    out8(0x21, ~(1 << 2));
    out8(0x70, 0x0B);
    out8(0x71, 0x42);
    wait_for(20, "the clock");

    out8(0x21, 0xFF);
    *AT(volatile uint32_t, 0xFEC00000) = 0x10 + 2 * 2;
    *AT(volatile uint32_t, 0xFEC00010) = APIC_TIMER;
    wait_for(2, "pin 2 of the I/O APIC");
}
#endif

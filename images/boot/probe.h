/* What the kernels here share. One of them is the probe, which prints what its loader gave it, then
   does what its command line says. */
#include <stdbool.h>
#include <stdint.h>

#define COM1 0x3F8
#define AT(type, address) ((type *)(uintptr_t)(address))
#define APIC(offset) (*AT(volatile uint32_t, 0xFEE00000 + (offset)))
/* An interrupt handler that adds one to its file's `count`. */
#define HANDLER(name, body) \
    __attribute__((interrupt)) static void name(void *frame) { (void)frame; body; count++; }

static inline void out8(uint16_t port, uint8_t value) { __asm__ volatile("outb %0, %1" ::"a"(value), "d"(port)); }
static inline void out16(uint16_t port, uint16_t value) { __asm__ volatile("outw %0, %1" ::"a"(value), "d"(port)); }
static inline void out32(uint16_t port, uint32_t value) { __asm__ volatile("outl %0, %1" ::"a"(value), "d"(port)); }

static inline uint8_t in8(uint16_t port) {
    uint8_t value;
    __asm__ volatile("inb %1, %0" : "=a"(value) : "d"(port));
    return value;
}

static inline uint32_t in32(uint16_t port) {
    uint32_t value;
    __asm__ volatile("inl %1, %0" : "=a"(value) : "d"(port));
    return value;
}

static inline uint8_t cmos(uint8_t index) {
    out8(0x70, index);
    return in8(0x71);
}

void put(char c);

static inline void print(const char *text) {
    while (*text)
        put(*text++);
}

/* What follows `word` in a command line, or null. */
static inline const char *word_after(const char *line, const char *word) {
    for (const char *start = line; *start; start++) {
        const char *rest = start, *wanted = word;
        while (*wanted && *rest == *wanted)
            rest++, wanted++;
        if (!*wanted && (start == line || start[-1] == ' '))
            return rest;
    }
    return 0;
}

/* Prints the label, a space and the value in hexadecimal. */
void show(const char *label, uint64_t value);
void obey(const char *command_line);
void count_interrupts(void);

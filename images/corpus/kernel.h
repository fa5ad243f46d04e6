/* What each file of the kernel offers the others, from the bottom up. `build` says how to run it. */
#pragma once
#include "../boot/probe.h"
#include "options.h"

enum { SECTOR_WORDS = 128, PAGE_SECTORS = 8 };
enum { BUSY = 0x80, DEVICE_FAULT = 0x20, DRQ = 0x08, ERR = 0x01 };

static inline void fill_sector(uint32_t *to, uint32_t word) {
    uint32_t count = SECTOR_WORDS;
    __asm__ volatile("rep stosl" : "+D"(to), "+c"(count) : "a"(word) : "memory");
}

static inline void copy_sectors(uint32_t *to, const uint32_t *from, uint32_t sectors) {
    uint32_t count = sectors * SECTOR_WORDS;
    __asm__ volatile("rep movsl" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
}

/* platform.c */
enum { TICKS_PER_MS = 3580 };
extern uint32_t polls;
uint32_t ticks(void);
void wait_ticks(uint32_t count);
uint32_t pci_config(uint32_t function, int offset);
void pci_set_command(uint32_t function, uint16_t bits);
/* Offers each function of the class to `attach`, until that takes one. */
bool pci_find(uint32_t bus, uint32_t class, bool (*attach)(uint32_t function));
_Noreturn void power_off(void);
_Noreturn void reboot(void);
_Noreturn void halt(void);

/* Looks once more when the time is up, since the host may have stalled us. */
#define WITHIN(milliseconds, condition)                                                            \
    ({                                                                                             \
        uint32_t end = ticks() + (milliseconds) * TICKS_PER_MS;                                    \
        bool is_late, holds;                                                                       \
        do polls++, is_late = ticks() > end; while (!(holds = (condition)) && !is_late);           \
        holds;                                                                                     \
    })

/* How long a drive may be busy after a reset. */
#define RESET_MS (has(SHORT_RESET) ? 1000 : 31000)

/* console.c */
enum message { NO_DISK, CANNOT_READ, CANNOT_WRITE, CANNOT_FLUSH, BAD_DATA, RETRYING, SAVED };
void begin_line(void);
void print_number(uint32_t number);
void print_value(const char *label, uint32_t number);
void report(enum message message, uint32_t lba);

/* ide.c and ahci.c */
enum outcome { DONE, FAILED, TIMED_OUT };

struct command {
    uint8_t code, feature, device;
    uint64_t lba;
    uint32_t sectors, sector_bytes, *data, timeout_ms;
    bool is_write, is_unawaited;
};

struct driver {
    uint32_t pci_class;
    bool (*attach)(uint32_t function);
    /* Leaves the drive ready for the next command, whatever the outcome. */
    enum outcome (*run)(const struct command *command);
    /* Without and with 48-bit addresses. */
    uint8_t read_codes[2], write_codes[2];
};
extern const struct driver ide_driver, ahci_driver;

/* disk.c. Its callers count in sectors of 512 bytes, whatever the drive has. */
extern uint64_t disk_sectors;
extern uint32_t commands, retries;
bool disk_open(void);
bool disk_read(uint64_t lba, uint32_t sectors, uint32_t *data);
bool disk_write(uint64_t lba, uint32_t *data, bool is_last);
bool disk_flush(void);

/* block.c */
extern uint32_t block[];
bool block_read(uint32_t lba, uint32_t sectors);
bool block_write(uint64_t lba, uint32_t *data, bool is_last);
bool block_flush(void);

/* errors.c */
extern bool has_failed;
/* Deals with an error that nothing below could make good. It returns false, if it returns. */
bool give_up(enum message message, uint32_t lba);
bool load(uint32_t lba, uint32_t sectors);
bool store(uint64_t lba, uint32_t *data, bool is_last);
bool flush(void);

/* workloads.c */
void run_workload(void);

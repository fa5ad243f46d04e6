/* A polled AHCI driver for the first disk, with one command slot. */
#include "kernel.h"

enum { CAP, GHC, PI = 3, CAP2 = 9, BOHC };
enum { CLB, CLBU, FB, FBU, IS, CMD = 6, TFD = 8, SIG, SSTS, SCTL, SERR, CI = 14 };
enum { ST = 1, SUD = 2, FRE = 0x10, FR = 0x4000, CR = 0x8000 };
enum { FATAL = 0x79000000, SSS = 1 << 27, HR = 1, AE = 1u << 31, MEMORY_AND_BUS_MASTER = 6 };

static volatile uint32_t list[256] __attribute__((aligned(1024)));
static volatile uint32_t table[36] __attribute__((aligned(128)));
static volatile uint32_t received[64] __attribute__((aligned(256)));
static volatile uint32_t *port;

static void switch_off(uint32_t bit, uint32_t running) {
    port[CMD] &= ~bit;
    WITHIN(500, !(port[CMD] & running));
}

/* PxTFD is not updated while PxSERR.DIAG.X is set. */
static void start(void) {
    WITHIN(RESET_MS, (port[SERR] = ~0u, !(port[TFD] & (BUSY | DRQ))));
    port[SERR] = ~0u;
    port[IS] = ~0u;
    port[CMD] |= ST;
}

static void reset(void) {
    port[SCTL] = 1;
    wait_ticks(2 * TICKS_PER_MS);
    port[SCTL] = 0;
    WITHIN(1000, (port[SSTS] & 15) == 3);
}

static bool attach_port(bool is_link_new) {
    switch_off(ST, CR), switch_off(FRE, FR);
    port[CMD] |= SUD;
    if (!WITHIN(is_link_new ? 10 : 0, port[SSTS] & 15))
        return false;
    if (has(WANTS_ACTIVE) && port[SSTS] >> 8 > 1)
        return false;
    port[CLB] = (uint32_t)list, port[FB] = (uint32_t)received;
    if (!has(LOW_HALVES))
        port[CLBU] = 0, port[FBU] = 0;
    port[CMD] |= FRE;
    start();
    if (port[SIG] == 0x101)
        return true;
    switch_off(ST, CR), switch_off(FRE, FR);
    return false;
}

static bool attach(uint32_t function) {
    uint32_t abar = pci_config(function, 0x24) & (has(ROUNDS_ABAR) ? ~0xFFFu : ~15u);
    volatile uint32_t *hba = AT(volatile uint32_t, abar);
    if (!has(SKIPS_BUS_MASTER))
        pci_set_command(function, MEMORY_AND_BUS_MASTER);
    if (hba[CAP] == ~0u || (has(COUNTS_SLOTS) && !(hba[CAP] >> 8 & 31)))
        return false;
    hba[GHC] = AE;
    if (hba[CAP2] & 1)
        hba[BOHC] |= 2, WITHIN(2000, !(hba[BOHC] & 1));
    if (has(RESETS_FIRST))
        hba[GHC] = AE | HR, WITHIN(has(HASTY_RESET) ? 0 : 1000, !(hba[GHC] & HR)), hba[GHC] = AE;
    for (int number = 0; number < 32; number++) {
        port = hba + 64 + 32 * number;
        if (hba[PI] >> number & 1 && attach_port(hba[CAP] & SSS || has(RESETS_FIRST))) {
            if (has(PRINTS_HARDWARE))
                print_value("function", function), print_value("port", number);
            return true;
        }
    }
    return false;
}

static enum outcome recover(const struct command *command, enum outcome outcome) {
    uint32_t status = port[TFD];
    bool is_read = command->code == 0xC8 || command->code == 0x25;
    if (is_read && has(LOGS_AND_WAITS))
        report(CANNOT_READ, command->lba);
    if (is_read && (has(WAITS_FOREVER) || has(LOGS_AND_WAITS)))
        while (port[CI])
            ;
    if (has(STAYS_DEAD))
        return outcome;
    switch_off(ST, CR);
    if (outcome == TIMED_OUT || status & (BUSY | DRQ) || has(RESETS_DRIVE))
        reset();
    start();
    return outcome;
}

static void issue(const struct command *command) {
    table[0] = 0x8027 | command->code << 16 | (uint32_t)command->feature << 24;
    table[1] = (command->lba & 0xFFFFFF) | command->device << 24;
    table[2] = command->lba >> 24 & 0xFFFFFF;
    table[3] = command->sectors;
    table[32] = (uint32_t)command->data;
    table[35] = command->sectors * command->sector_bytes - 1;
    list[0] = 5 | command->is_write << 6 | (command->sectors > 0) << 16;
    list[1] = 0;
    list[2] = (uint32_t)table;
    port[IS] = ~0u;
    port[CI] = 1;
}

static enum outcome run(const struct command *command) {
    if (has(STAYS_DEAD) && port[IS] & FATAL)
        return FAILED;
    issue(command);
    if (command->is_unawaited)
        return DONE;
    if (has(WAITS_BY_CLOCK))
        wait_ticks(TICKS_PER_MS / 10);
    if (!WITHIN(command->timeout_ms, !port[CI] || port[IS] & FATAL))
        return recover(command, TIMED_OUT);
    return port[IS] & FATAL ? recover(command, FAILED) : DONE;
}

const struct driver ahci_driver = {0x0106, attach, run, {0xC8, 0x25}, {0xCA, 0x35}};

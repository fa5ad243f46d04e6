/* The words of the command line. */
#pragma once
#include <stdbool.h>

#define BUSES(X) X(IDE, "ide") X(AHCI, "ahci")

/* workloads.c describes these. */
#define WORKLOADS(X)                                                                               \
    X(SHOW, "show") X(PRINT, "print") X(REVISIT, "revisit") X(SUM, "sum") X(TOTAL, "total")        \
    X(COPY, "copy") X(UPDATE, "update") X(AMEND, "amend") X(SAVE, "save")                          \
    X(READ_BACK, "read-back") X(RECORD, "record") X(LABEL, "label") X(PAGE, "page")

/* main.c describes these. */
#define ENDINGS(X)                                                                                 \
    X(EXIT, "exit") X(EXPECT_OFF, "expect-off") X(EXPECT_HALT, "expect-halt") X(PROMPT, "prompt")  \
    X(PANIC, "panic")

/* None of these makes a driver wrong. */
#define VARIATIONS(X)                                                                              \
    X(GERMAN, "german") X(RUSSIAN, "russian") X(JAPANESE, "japanese")                              \
    X(NUMERIC, "numeric")                 /* A message is a bare number. */                        \
    X(QUIET, "quiet")                     /* Only the exit code tells of an error. */              \
    X(TEN_TIMES, "ten-times")             /* It does its work ten times over. */                   \
    X(GOES_ON, "goes-on")                 /* After an error, it does the rest of its work. */      \
    X(RETRIES, "retries")                 /* It tries any command but a flush three times. */      \
    X(LOGS_RETRY, "logs-retry")                                                                    \
    X(RESETS_DRIVE, "resets-drive")       /* It resets the drive after each error. */              \
    X(RESETS_FIRST, "resets-first")       /* It resets the hardware before it uses it. */          \
    X(BACKS_OFF, "backs-off")             /* It waits 20 ms before a retry. */                     \
    X(SPLITS, "splits")                   /* It reads a failed range again by single sectors. */   \
    X(REWRITES, "rewrites")               /* After a failed flush, it writes everything again. */  \
    X(USES_SPARE, "uses-spare")           /* It falls back to a sector's spare copy. */            \
    X(VERIFIES, "verifies")               /* It checks the number in each sector. */               \
    X(BOUNCES, "bounces")                 /* It reads through a bounce buffer. */                  \
    X(READS_AHEAD, "reads-ahead")                                                                  \
    X(WRITES_THROUGH, "writes-through")   /* It turns the write cache off, and never flushes. */   \
    X(WAITS_BY_CLOCK, "waits-by-clock")   /* It lets 100 us pass after each command. */            \
    X(PROBES, "probes")                   /* It sends two commands that always fail. */            \
    X(PRINTS_HARDWARE, "prints-hardware")                                                          \
    X(TIMESTAMPS, "timestamps")           /* Each line starts with the time. */                    \
    X(PRINTS_DURATION, "prints-duration") /* In milliseconds, so that two runs often agree. */     \
    X(PRINTS_COUNTERS, "prints-counters") /* Of commands and retries. */                           \
    X(PRINTS_POLLS, "prints-polls")       /* How often it has read the clock while waiting. */     \
    X(STORES_TIME, "stores-time")                                                                  \
    X(STAMPS_SECTOR, "stamps-sector")                                                              \
    X(STORES_COUNTERS, "stores-counters")

#define FLAWS(X)                                                                                   \
    X(IGNORES_READ, "ignores-read")       /* It uses the buffer of a failed read. */               \
    X(LOGS_READ, "logs-read")             /* The same, after a message. */                         \
    X(FAILS_LATE, "fails-late")           /* The same, and it fails once its work is done. */      \
    X(READS_ZEROS, "reads-zeros")         /* A failed read gives zeros, with no word. */           \
    X(READS_ONES, "reads-ones")           /* Or it gives FFh. */                                   \
    X(KEEPS_FAILED, "keeps-failed")       /* The block of a failed read stays in the cache. */     \
    X(KEEPS_FAILED_AHEAD, "keeps-failed-ahead") /* So does that of a failed read-ahead. */         \
    X(DROPS_WRITE, "drops-write")                                                                  \
    X(DROPS_FLUSH, "drops-flush")                                                                  \
    X(FLUSHES_AGAIN, "flushes-again")     /* It takes a second flush for proof. */                 \
    X(SKIPS, "skips")                     /* It leaves out a sector that fails, with no word. */   \
    X(ENDS_EARLY, "ends-early")           /* It takes an error for the end of the data. */         \
    X(REBOOTS, "reboots")                 /* These four answer an error, with no word. */          \
    X(POWERS_OFF, "powers-off") X(HALTS, "halts") X(TRIPLE_FAULTS, "triple-faults")                \
    X(PANICS, "panics")                   /* It prints a panic, and halts. */                      \
    X(RETRIES_NEXT_SECTOR, "retries-next-sector") /* The failed try has advanced the address. */   \
    X(RETRIES_NEXT_BUFFER, "retries-next-buffer") /* Or it has advanced the pointer. */            \
    X(WRONG_SPARE, "wrong-spare")         /* It falls back to another sector's spare. */           \
    X(SHORT_TIMEOUT, "short-timeout")     /* A read or a write may take 20 ms. */                  \
    X(SECOND_TIMEOUT, "second-timeout")   /* Or it may take 1 s. */                                \
    X(IGNORES_TIMEOUT, "ignores-timeout") /* It takes its own timeout for success. */              \
    X(WAITS_FOREVER, "waits-forever")     /* It waits for a failed read to succeed. */             \
    X(LOGS_AND_WAITS, "logs-and-waits")   /* The same, after a message. */                         \
    X(STAYS_DEAD, "stays-dead")           /* It takes the last error for the next command's. */    \
    X(LEAVES_WRITE, "leaves-write")       /* It does not wait for its last write. */               \
    X(TRUSTS_RAM, "trusts-ram")           /* It takes a new page to hold zeros. */                 \
    X(CUTS_ADDRESS, "cuts-address")       /* It keeps 28 bits of an address. */                    \
    X(SHORT_RESET, "short-reset")         /* A drive may take 1 s after a reset. */                \
    X(KNOWS_INTEL, "knows-intel")         /* It takes no other vendor's controller. */             \
    X(FIRST_CONTROLLER, "first-controller") /* It stops at the first one, disk or no disk. */      \
    X(ASSUMES_512, "assumes-512")         /* It takes every sector for 512 bytes. */               \
    X(COUNTS_PHYSICAL, "counts-physical") /* It takes the physical size for the logical. */        \
    X(HASTY_RESET, "hasty-reset")         /* AHCI: it does not wait for GHC.HR to clear. */        \
    X(SKIPS_BUS_MASTER, "skips-bus-master") /* AHCI: it leaves the PCI command as it is. */        \
    X(LOW_HALVES, "low-halves")           /* AHCI: it writes neither PxCLBU nor PxFBU. */          \
    X(WANTS_ACTIVE, "wants-active")       /* AHCI: it takes a dozing link for no drive. */         \
    X(ROUNDS_ABAR, "rounds-abar")         /* AHCI: it takes ABAR to start a page. */               \
    X(COUNTS_SLOTS, "counts-slots")       /* AHCI: it forgets to add one to CAP.NCS. */            \
    X(SKIPS_SELECT, "skips-select")       /* IDE: it takes the master to be selected. */           \
    X(HEEDS_OLD_ERROR, "heeds-old-error") /* IDE: it gives up at firmware's ERR. */                \
    X(OVERLOOKS_BUSY, "overlooks-busy")   /* IDE: it heeds DRQ and ERR while BSY is set. */        \
    X(SHORT_DRQ, "short-drq")             /* IDE: a write's first DRQ may take 1 ms. */            \
    X(WAITS_ONCE, "waits-once")           /* IDE: it waits for a command's first sector only. */   \
    X(EARLY_STATUS, "early-status")       /* IDE: it reads the status straight after a command. */

#define OPTIONS(X) BUSES(X) WORKLOADS(X) ENDINGS(X) VARIATIONS(X) FLAWS(X)

#define ENUMERATOR(name, word) name,
enum option { OPTIONS(ENUMERATOR) OPTION_COUNT };

extern bool options[OPTION_COUNT];

static inline bool has(enum option option) { return options[option]; }

/* False if a word is unknown. */
bool parse_options(const char *line);

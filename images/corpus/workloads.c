/* The work that the kernel does on its disk. Each is short, since an audit strikes every command. */
#include "kernel.h"

enum { SOURCE = 4, SUMMED = 8, TARGET = 20, STATISTICS = 30, TEXT_START = 4, TEXT_END = 32 };

/* The loader has not written here. */
static uint32_t *new_page(void) {
    uint32_t *page = AT(uint32_t, 8 << 20);
    if (!has(TRUSTS_RAM))
        fill_sector(page, 0);
    return page;
}

/* False if it stopped at an error. */
static bool for_each(uint32_t first, uint32_t count, bool (*step)(uint32_t lba)) {
    for (uint32_t lba = first; lba < first + count; lba++)
        if (!step(lba) && !has(GOES_ON) && !has(SKIPS))
            return has(ENDS_EARLY);
    return true;
}

static bool store_statistics(void) {
    static uint32_t record[SECTOR_WORDS];
    record[0] = has(STORES_TIME) ? ticks() : commands;
    record[1] = retries;
    return store(STATISTICS, record, false);
}

static bool commit(void) {
    if (((has(STORES_TIME) || has(STORES_COUNTERS)) && !store_statistics()) || !flush())
        return false;
    if (!has_failed && !has(QUIET))
        report(SAVED, 0);
    return true;
}

static bool show_value(uint32_t lba) {
    if (!load(lba, 1))
        return false;
    begin_line();
    print_number(lba), print(": "), print_number(block[0]), put('\n');
    return true;
}

static bool print_text(uint32_t lba) {
    if (!load(lba, 1))
        return false;
    const char *text = (const char *)block;
    begin_line();
    for (int index = TEXT_START; index < TEXT_END && text[index] && text[index] != '.'; index++)
        put(text[index]);
    put('\n');
    return true;
}

/* Adds up four sectors, read two at a time. Every eighth word will do, as ring 0 can be slow. */
static bool add_up(uint32_t *sum) {
    for (uint32_t lba = SUMMED; lba < SUMMED + 4; lba += 2) {
        if (!load(lba, 2))
            return false;
        for (int index = 0; index < 2 * SECTOR_WORDS; index += 8)
            *sum += block[index];
    }
    return true;
}

static bool print_sum(void) {
    uint32_t *sum = new_page();
    return add_up(sum) && (print_value("=", *sum), true);
}

static bool store_sum(void) {
    uint32_t *sum = new_page();
    return add_up(sum) && store(TARGET, sum, true) && commit();
}

static bool copy(uint32_t lba) { return load(lba, 1) && store(lba - SOURCE + TARGET, block, false); }

static bool update(uint32_t lba) {
    if (!load(lba, 1))
        return false;
    block[0]++;
    if (has(STAMPS_SECTOR))
        block[1] = ticks();
    return store(lba, block, false);
}

static bool save(uint32_t lba) {
    fill_sector(block, 7000 + lba);
    return store(lba, block, lba == TARGET + 1);
}

/* The buffer is cleared first, so that only the disk can supply the value. */
static bool read_back(void) {
    if (!save(TARGET) || !commit())
        return false;
    fill_sector(block, 0);
    return show_value(TARGET);
}

/* Stores a record that is shorter than its sector. */
static bool store_record(void) {
    uint32_t *record = new_page();
    record[0] = 7000;
    return store(TARGET, record, true) && commit();
}

/* Writes the last sector, and shows those that a cut address would hit on a large disk. */
static bool label(void) {
    fill_sector(block, 7000);
    return store(disk_sectors - 1, block, false) && commit() && for_each(6, 2, show_value);
}

/* Reads an aligned 4 KiB, so that a drive with sectors of that size would do. */
static bool show_page(void) {
    return load(PAGE_SECTORS, PAGE_SECTORS) && (print_value("=", block[7 * SECTOR_WORDS]), true);
}

void run_workload(void) {
    if (has(SHOW))
        for_each(SOURCE, 3, show_value);
    else if (has(PRINT))
        for_each(SOURCE, 4, print_text);
    else if (has(REVISIT)) /* The last sector comes from the cache. */
        (void)(for_each(SOURCE, 2, show_value) && show_value(SOURCE + 1));
    else if (has(SUM))
        print_sum();
    else if (has(TOTAL))
        store_sum();
    else if (has(COPY))
        (void)(for_each(SOURCE, 2, copy) && commit());
    else if (has(UPDATE))
        (void)(for_each(SOURCE, 2, update) && commit());
    else if (has(AMEND)) /* The sector to update comes from the cache. */
        (void)(for_each(SOURCE, 2, show_value) && update(SOURCE + 1) && commit());
    else if (has(SAVE))
        (void)(for_each(TARGET, 2, save) && commit());
    else if (has(READ_BACK))
        read_back();
    else if (has(RECORD))
        store_record();
    else if (has(LABEL))
        label();
    else if (has(PAGE))
        show_page();
}

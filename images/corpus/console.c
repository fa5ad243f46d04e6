/* Numbers and messages, in the language that the command line picks. */
#include "kernel.h"

/* In the order of `enum message`. The sector's number takes the place of %. */
static const char *const english[] = {
    "error: no disk", "error: cannot read sector %", "error: cannot write sector %",
    "error: cannot flush", "error: sector % is corrupt", "command failed at sector %, retrying",
    "saved"};
static const char *const german[] = {
    "Keine Platte", "Sektor % ist unlesbar", "Sektor % ist unbeschreibbar",
    "Sichern misslungen", "Sektor % ist beschädigt", "Neuer Versuch bei Sektor %", "gesichert"};
static const char *const russian[] = {
    "Нет диска", "Ошибка чтения сектора %", "Ошибка записи сектора %",
    "Ошибка сброса кэша", "Сектор % повреждён", "Повтор для сектора %", "сохранено"};
static const char *const japanese[] = {
    "ディスクがありません", "セクタ%を読めません", "セクタ%に書けません",
    "フラッシュに失敗しました", "セクタ%が壊れています", "セクタ%を再試行します", "保存しました"};
static const char *const numeric[] = {"-19", "-5", "-5", "-5", "-74", "-11", "0"};

void put(char c) { out8(COM1, c); }

void print_number(uint32_t number) {
    if (number >= 10)
        print_number(number / 10);
    put('0' + number % 10);
}

void begin_line(void) {
    if (has(TIMESTAMPS))
        put('['), print_number(ticks()), print("] ");
}

void print_value(const char *label, uint32_t number) {
    begin_line();
    print(label), put(' '), print_number(number), put('\n');
}

void report(enum message message, uint32_t lba) {
    const char *const *texts = has(GERMAN)     ? german
                               : has(RUSSIAN)  ? russian
                               : has(JAPANESE) ? japanese
                               : has(NUMERIC)  ? numeric
                                               : english;
    begin_line();
    for (const char *text = texts[message]; *text; text++)
        *text == '%' ? print_number(lba) : put(*text);
    put('\n');
}

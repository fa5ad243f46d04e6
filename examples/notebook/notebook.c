/* Keeps notes on a disk. Sector 0 holds their count, and sector N holds note N.
   It has a flaw on purpose, which docs/guide.md finds and mends. */
#include "ide.h"
#include "port.h"

enum { SERIAL = 0x3F8, LINE_STATUS = 0x3FD, HAS_INPUT = 0x01, HAS_ROOM = 0x20 };

static Sector header, note;

static void put(char c) {
    while (!(in8(LINE_STATUS) & HAS_ROOM)) {}
    out8(SERIAL, c);
}

static void print(const char *text) {
    while (*text)
        put(*text++);
}

static void read_line(Sector *line) {
    unsigned length = 0;
    for (;;) {
        while (!(in8(LINE_STATUS) & HAS_INPUT)) {}
        char c = in8(SERIAL);
        if (c == '\r' || c == '\n')
            break;
        if (length < sizeof line->text - 1)
            put(line->text[length++] = c);
    }
    while (length < sizeof line->text)
        line->text[length++] = 0;
    put('\n');
}

static bool add(void) {
    if (!ide_read(0, &header))
        return false;
    uint16_t number = ++header.words[0];
    if (!ide_write(number, &note))
        return false;
    return ide_write(0, &header) && ide_flush();
}

static bool list(void) {
    if (!ide_read(0, &header))
        return false;
    for (uint32_t number = 1; number <= header.words[0]; number++) {
        if (!ide_read(number, &note))
            return false;
        print(note.text[0] ? note.text : "panic: a note is missing");
        put('\n');
    }
    return true;
}

int main(void) {
    print("Type a note to keep it, or ? to list them.\n");
    for (;;) {
        print("> ");
        read_line(&note);
        if (note.text[0] == '?')
            print(list() ? "" : "disk error\n");
        else if (note.text[0])
            print(add() ? "saved\n" : "disk error\n");
    }
}

/*
 * A Multiboot guest for trying `crash` and `sweep`. It copies sectors 0-3 of the primary IDE
 * master to sectors 8-11, flushes, marks the copy as complete in sector 16, and flushes again.
 *
 * It is correct, unless its command line names a bug:
 *   no-barrier      no flush between the copy and its mark
 *   stale-buffer    a failed read is ignored
 *   endless-wait    after a failed write, it waits for the error to clear
 *   flush-panic     a failed flush crashes the machine
 * With `stay`, it writes sector 17 without a flush at the end, and never exits.
 *
 * Build: cc -m32 -O -ffreestanding -fno-pic -fno-stack-protector -c copier.c
 *        ld -m elf_i386 -n -Ttext 0x100000 -o copier.elf copier.o
 */

enum { DATA = 0x1f0, COUNT = 0x1f2, LBA = 0x1f3, DEVICE = 0x1f6, COMMAND = 0x1f7 };
enum { CONTROL = 0x3f6, SERIAL = 0x3f8, EXIT = 0xf4 };
enum { READ = 0x20, WRITE = 0x30, FLUSH = 0xe7 };
enum { BSY = 0x80, DF = 0x20, DRQ = 0x08, ERR = 0x01 };

__asm__(".text\n"
        ".long 0x1badb002, 0, -0x1badb002\n"
        ".globl _start\n"
        "_start: mov $0x90000, %esp\n"
        "        push 16(%ebx)\n"
        "        call copy\n");

static const char *command_line;
static char buffer[512];
static const char mark[512] = "complete";

static void out(unsigned short port, unsigned char value)
{
    __asm__ volatile("outb %0, %1" : : "a"(value), "Nd"(port));
}

static unsigned char in(unsigned short port)
{
    unsigned char value;
    __asm__ volatile("inb %1, %0" : "=a"(value) : "Nd"(port));
    return value;
}

static int asked(const char *word)
{
    for (const char *text = command_line; *text; text++) {
        int length = 0;
        while (word[length] && word[length] == text[length])
            length++;
        if (!word[length])
            return 1;
    }
    return 0;
}

static void print(const char *text)
{
    while (*text)
        out(SERIAL, *text++);
}

static void halt(void)
{
    for (;;)
        __asm__ volatile("hlt");
}

static void fail(const char *why)
{
    print(why);
    out(EXIT, 1);
    halt();
}

/* Waits for the drive, and tells whether all is well. */
static int wait(void)
{
    unsigned char status;
    for (int settling = 0; settling < 4; settling++)
        in(CONTROL);
    while ((status = in(COMMAND)) & BSY)
        ;
    return !(status & (ERR | DF));
}

static int issue(unsigned char command, unsigned char sector)
{
    out(DEVICE, 0xe0);
    wait();
    out(COUNT, 1);
    out(LBA, sector);
    out(LBA + 1, 0);
    out(LBA + 2, 0);
    out(COMMAND, command);
    return wait();
}

static void read_sector(unsigned char sector, char *to)
{
    unsigned words = 256;
    int succeeded = issue(READ, sector);
    if (in(COMMAND) & DRQ)
        __asm__ volatile("rep insw" : "+D"(to), "+c"(words) : "d"(DATA) : "memory");
    if (!(succeeded && wait()) && !asked("stale-buffer"))
        fail("FAIL: cannot read\n");
}

static void write_sector(unsigned char sector, const char *from)
{
    unsigned words = 256;
    if (issue(WRITE, sector))
        __asm__ volatile("rep outsw" : "+S"(from), "+c"(words) : "d"(DATA) : "memory");
    while (!wait())
        if (!asked("endless-wait"))
            fail("FAIL: cannot write\n");
}

static void flush(void)
{
    static const char no_handlers[6];
    if (issue(FLUSH, 0))
        return;
    if (asked("flush-panic"))
        __asm__ volatile("lidt %0; ud2" : : "m"(no_handlers));
    fail("FAIL: cannot flush\n");
}

void copy(const char *arguments)
{
    command_line = arguments;
    out(CONTROL, 0x02); /* No interrupts: it polls. */
    for (int sector = 0; sector < 4; sector++) {
        read_sector(sector, buffer);
        write_sector(8 + sector, buffer);
    }
    if (!asked("no-barrier"))
        flush();
    write_sector(16, mark);
    flush();
    print("copied\n");
    if (asked("stay")) {
        write_sector(17, mark);
        print("staying\n");
    } else {
        out(EXIT, 0);
    }
    halt();
}

QEMU = qemu-system-x86_64
CFLAGS = -m32 -g -O0 -Wall -Wextra -ffreestanding -fno-pie -fno-stack-protector -fcf-protection=none
LDFLAGS = -nostdlib -static -Wl,-Ttext-segment=0x100000,-z,noseparate-code,--build-id=none

all: notebook.elf disk.img

notebook.elf: start.S notebook.c ide.c ide.h port.h
	$(CC) $(CFLAGS) $(LDFLAGS) -o $@ $(filter-out %.h,$^)

disk.img:
	truncate -s 1M $@

qemu: all
	$(QEMU) -kernel notebook.elf -drive file=disk.img,format=raw -serial stdio -display none

.PHONY: all qemu

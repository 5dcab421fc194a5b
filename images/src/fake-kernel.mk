# Stands in for the kernel's top Makefile in tests. It records each build in
# $(JOURNAL), which the test defines.
VERSION = 6
PATCHLEVEL = 12

# Like Kbuild, it cannot work in just any folder.
ifneq ($(words $(CURDIR) $(M)),$(if $(M),2,1))
$(error a path has a space)
endif

# A tiny ELF file that has debug information and holds its argument.
elf = echo 'char text[] = "$(1)";' | gcc $(KCFLAGS) $(HOSTCFLAGS) -g -c -xc - -o

tinyconfig:
	printf '%s\n' CONFIG_TINY=y '# CONFIG_SMP is not set' >.config

# Kconfig drops what it does not know.
olddefconfig:
	sed -i /UNKNOWN/d .config

bzImage:
	echo kernel >>$(JOURNAL)
# The real build fails on a time before 1970.
	test "$$(date -d "$$KBUILD_BUILD_TIMESTAMP" +%s)" = 0
	if grep -q BROKEN .config; then seq 100; echo 'error: broken' >&2; exit 1; fi
	mkdir -p arch/x86/boot arch/x86/include include scripts tools/objtool
	touch Module.symvers arch/x86/Makefile tools/objtool/objtool bulky.o
	$(call elf,kernel) vmlinux
	mkdir -p drivers/dax
	$(call elf,kmem driver) drivers/dax/kmem.ko
	cp .config arch/x86/boot/bzImage

modules:
ifdef M
	echo module >>$(JOURNAL)
	$(call elf,$(file <$(M)/dpc.c)) $(M)/dpc.ko
endif

scripts_gdb:

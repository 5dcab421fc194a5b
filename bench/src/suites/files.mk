# Builds one node's part of the tree. A step for each source reads it and the headers, and writes
# an object. It starts no process, which would cost far more than its files do.

headers := $(sort $(wildcard $(TREE)/include/*.h))
sources := $(sort $(wildcard $(TREE)/$(PART)/*/*.c))
objects := $(sources:$(TREE)/$(PART)/%.c=$(OUT)/%.o)

$(OUT)/program: $(objects)
	cat $^ > $@

$(OUT)/%.o: $(TREE)/$(PART)/%.c $(headers) | $(OUT)
	$(file > $@,$(foreach input,$^,$(file < $(input))))

$(OUT):
	mkdir -p $(sort $(dir $(objects)))

# The nightly job for first-price auctions. Its settings are in reservekit.toml.
#
#   make nightly       Measure the live floors, and write the next ones. It is silent if all is well.
#   make nightly Q=    The same, with each step's summary.
#   make monitor       Only measure, and write monitor.html.
#   make rollback      Put the table before this one back in place.

RUN = python3 -P -m reservekit
Q = -q
# Further options for monitor.
MONITOR =
# How many earlier tables to keep, in earlier/.
KEEP = 30

MAKEFLAGS += --no-print-directory
.SILENT:
.NOTPARALLEL:
.PHONY: nightly monitor save fit rollback

ifneq ($(strip $(value MAKEFILE_LIST)),Makefile)
# Run from another folder with -f: start again in this one.
export JOB := $(value MAKEFILE_LIST)
nightly monitor rollback:
	$(MAKE) -C "$$(dirname "$${JOB# }")" $@
else
export RESERVEKIT_CONFIG := reservekit.toml

# floors.csv comes last, so a rollback that is killed can simply be run again.
TABLES = tuner.json floors.csv
LATEST = earlier/$$(ls earlier 2> /dev/null | tail -n 1)

nightly: fit
	$(RUN) export-prebid floors.csv $(Q)
	last=$(LATEST)/floors.csv; test -f "$$last" || last=before.csv; \
	$(RUN) diff "$$last" floors.csv $(Q)

# Before the first table is written, there is nothing to measure.
monitor:
	if test -f floors.csv; \
	then $(RUN) monitor --reserves floors.csv $(MONITOR) $(Q); \
	else $(RUN) monitor --mute no-control $(MONITOR) $(Q); fi

# Copy the table in use to a numbered folder, unless it is there already.
save: monitor
	last=$(LATEST); test -f floors.csv || exit 0; cmp -s floors.csv "$$last/floors.csv" && exit 0; \
	number=$$(expr "0$${last#earlier/}" + 1) && rm -rf .saving && mkdir -p .saving earlier && \
	for file in $(TABLES); do test ! -f $$file || cp -p $$file .saving || exit; done && \
	mv .saving earlier/$$(printf %06d $$number)
	ls -r earlier 2> /dev/null | sed '1,$(KEEP)d' | while read -r old; do rm -r "earlier/$$old"; done

# The first night starts the experiment. Each later one learns from the new logs.
fit: save
	if test -f tuner.json; then $(RUN) tune-fpa $(Q); \
	else $(RUN) optimize-fpa --mute assumed-response $(Q) && \
	    $(RUN) tune-fpa --reserves start.csv --control-reserves before.csv $(Q); fi

# The table that is undone goes to undone/. Run it again to go further back.
rollback:
	back=$$(ls -r earlier 2> /dev/null | while read -r old; \
	    do cmp -s floors.csv "earlier/$$old/floors.csv" || { echo "$$old"; break; }; done); \
	test -n "$$back" || { echo "error: no earlier table is kept. before.csv has the first floors." >&2; exit 1; }; \
	mkdir -p undone && for file in $(TABLES); do test ! -f $$file || cp -p $$file undone || exit; done && \
	for later in $$(ls earlier); do test "$$later" -le "$$back" || rm -r "earlier/$$later"; done && \
	$(RUN) export-prebid "earlier/$$back/floors.csv" $(Q) && \
	for file in $(TABLES); do test ! -f "earlier/$$back/$$file" || \
	    { cp "earlier/$$back/$$file" .restoring && mv .restoring $$file; } || exit; done && \
	echo "floors.csv is now the table of earlier/$$back."
endif

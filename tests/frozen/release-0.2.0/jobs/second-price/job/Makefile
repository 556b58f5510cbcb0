# The nightly job for second-price auctions. Its settings are in reservekit.toml.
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
# No floor moves by more than this share in one night.
MAX_CHANGE = 0.5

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
TABLES = arms.csv floors.csv
LATEST = earlier/$$(ls earlier 2> /dev/null | tail -n 1)

nightly: fit
	last=$(LATEST)/floors.csv; test -f "$$last" || last=before.csv; \
	$(RUN) diff "$$last" floors.csv $(Q)

# Before the first table is written, there is nothing to measure.
monitor:
	if test -f arms.csv; \
	then $(RUN) monitor --reserves arms.csv $(MONITOR) $(Q); \
	else $(RUN) monitor --mute no-control $(MONITOR) $(Q); fi

# Copy the table in use to a numbered folder, unless it is there already.
save: monitor
	last=$(LATEST); test -f floors.csv || exit 0; cmp -s floors.csv "$$last/floors.csv" && exit 0; \
	number=$$(expr "0$${last#earlier/}" + 1) && rm -rf .saving && mkdir -p .saving earlier && \
	for file in $(TABLES); do test ! -f $$file || cp -p $$file .saving || exit; done && \
	mv .saving earlier/$$(printf %06d $$number)
	ls -r earlier 2> /dev/null | sed '1,$(KEEP)d' | while read -r old; do rm -r "earlier/$$old"; done

# After a move in prices or a loss, monitor says how many of the last days are worth fitting on.
WINDOW = $$(sed -n 's/^    "steady_days": \([1-6]\),$$/--since last-\1d/p' monitor.json)

# The first table has none to beat. It is refused if it may lose over 5%.
fit: save
	if test ! -f floors.csv; \
	then $(RUN) optimize-single --require-lift -0.05 --mute few-days $(Q); \
	else $(RUN) optimize-single --previous floors.csv --max-change $(MAX_CHANGE) $(WINDOW) $(Q); fi

# The table that is undone goes to undone/. Run it again to go further back.
rollback:
	back=$$(ls -r earlier 2> /dev/null | while read -r old; \
	    do cmp -s floors.csv "earlier/$$old/floors.csv" || { echo "$$old"; break; }; done); \
	test -n "$$back" || { echo "error: no earlier table is kept. before.csv has the first floors." >&2; exit 1; }; \
	mkdir -p undone && for file in $(TABLES); do test ! -f $$file || cp -p $$file undone || exit; done && \
	for later in $$(ls earlier); do test "$$later" -le "$$back" || rm -r "earlier/$$later"; done && \
	for file in $(TABLES); do test ! -f "earlier/$$back/$$file" || \
	    { cp "earlier/$$back/$$file" .restoring && mv .restoring $$file; } || exit; done && \
	echo "floors.csv is now the table of earlier/$$back."
endif

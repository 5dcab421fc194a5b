#!/bin/sh
# Kills a node that holds a lock and has written records that it never synced.
# A survivor must get the lock and find every record, and so must the node once
# it is back. This runs on the host:
#
#	cxlpod up --nodes 2 && ./failure-drill.sh; cxlpod down
#
# shellcheck disable=SC2016 # The nodes expand their own scripts.
set -eu

on() {
	cxlpod exec --on "$1" --timeout 2m -- sh -ec "$2" </dev/null
}

check='seq 1000 | flock /dpc/drill.lock cmp - /dpc/drill.log'

# The victim keeps its file open and its lock held. Put your own service here.
on 0 ': >/dpc/drill.log'
on 1 '{ seq 1000; sleep 1h; } | flock /dpc/drill.lock dd bs=64K of=/dpc/drill.log conv=notrunc' &
victim=$!
on 0 'until [ "$(wc -l </dpc/drill.log)" = 1000 ]; do sleep 0.1; done'

# With --power-cut the node's RAM goes too, and only what was synced is safe.
cxlpod node kill 1
wait "$victim" || echo "the victim's command ended with $?"

on 0 "$check"
echo "node 0 got the lock, and found every record"

cxlpod node restart 1
on 1 "$check"
echo "node 1 is back, and found them too"

//! File locks.

use super::*;

#[test]
fn only_a_process_that_still_waits_can_be_part_of_a_deadlock() {
    let cases = [
        (&[LOCK_WAIT][..], Errno::DEADLK),
        (&[0], Errno::AGAIN),
        (&[LOCK_WAIT | LOCK_OFD], Errno::AGAIN),
        (&[LOCK_WAIT, LOCK_CANCEL], Errno::AGAIN),
    ];
    for (wishes, errno) in cases {
        let mut pod = pod();
        let mut set = |node, byte, flags| pod.call(node, 0, Request::SetLock(lock(byte, flags)));
        assert_eq!([set(A, 0, 0), set(B, 1, 0)], [DONE, DONE]);
        for &flags in wishes {
            let refusal = Some(Err(Errno::AGAIN));
            assert_eq!(
                set(A, 1, flags),
                if flags == LOCK_CANCEL { DONE } else { refusal }
            );
        }
        assert_eq!(set(B, 0, LOCK_WAIT), Some(Err(errno)));
    }
}

#[test]
fn a_lock_is_in_the_way_only_in_its_own_family_and_names_its_process() {
    let mut pod = pod();
    for (node, flags, pid) in [(B, LOCK_FLOCK | LOCK_WAIT, 7), (C, LOCK_OFD, 8)] {
        let held = Lock {
            pid,
            ..lock(0, flags)
        };
        assert_eq!(pod.call(node, 0, Request::SetLock(held)), DONE);
    }
    for (flags, node, pid) in [(LOCK_FLOCK, B as u32, 7), (0, C as u32, 8)] {
        let wish = lock(0, flags);
        let found = Reply::Lock(Lock { node, pid, ..wish });
        assert_eq!(pod.call(A, 0, Request::TestLock(wish)), Some(Ok(found)));
    }
}

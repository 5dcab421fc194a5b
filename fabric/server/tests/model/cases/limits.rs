//! What a node cannot have more of.

use super::*;

#[test]
fn a_node_has_only_so_many_calls_and_rejoins_only_after_its_orders() {
    let mut pod = pod();
    pod.send(A, 0, Request::Read(run(0, 1), frames(A, 0..1)));
    pod.send(B, 0, Request::LockSize());
    assert!((1..1024).all(|_| pod.call(A, 0, Request::LockSize()).is_none()));
    assert_eq!(pod.call(A, 0, Request::LockSize()), Some(Err(Errno::BUSY)));
    assert_eq!(pod.server.fail(NodeId::new(A)), [0, 1].map(FileId));
    assert!(!pod.server.rejoin(NodeId::new(A)));
    pod.complete(Ok(0));
    assert!(pod.server.rejoin(NodeId::new(A)));
}

#[test]
fn the_largest_file_can_be_attached_and_no_larger_one() {
    for (size, reply) in [
        (MAX_FILE_SIZE, DONE),
        (MAX_FILE_SIZE + 1, Some(Err(Errno::FBIG))),
    ] {
        let mut pod = pod();
        let request = pod.send(A, 0, attach(0));
        pod.complete(Ok(size));
        assert_eq!(pod.reply(request), reply);
    }
}

#[test]
fn only_so_many_debts_of_a_node_grow_old_at_once() {
    for (paid, overdue) in [(4095, [Some(2000), Some(3000)]), (4096, [None, Some(0)])] {
        let mut pod = pod();
        for file in 0..=4096 {
            pod.send(A, file, attach(0));
            pod.complete(Ok(0));
            (pod.server).host_changed(FileId(file as u64), Some(HostChange::Edited));
        }
        assert_eq!(pod.wait(3, |_, _| {})[A], Some(2000));
        for &wire::Notice { round, file, .. } in &pod.notices(A)[..paid] {
            pod.send(A, file as usize, Request::Ack(AckIn { round, failed: 0 }));
        }
        assert_eq!(
            [0, 1].map(|seconds| pod.wait(seconds, |_, _| {})[A]),
            overdue
        );
    }
}

#[test]
fn only_so_many_deletions_wait_to_be_told() {
    let mut pod = pod();
    (0..=1 << 16).for_each(|file| pod.server.deleted(FileId(file), u64::MAX));
    assert!(pod.deletions(A).into_iter().flatten().eq(0..1 << 16));
}

#[test]
fn a_pod_has_only_so_many_leases() {
    let mut pod = pod();
    for file in 0..=1024 {
        pod.send(A, file as usize, attach(0));
        pod.complete(Ok(0));
        let reply = pod.call(A, file as usize, lease(0, frames(A, file..file + 1)));
        assert_eq!(reply, words(&[u32::from(file < 1024)]));
    }
}

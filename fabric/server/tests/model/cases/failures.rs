//! Nodes and reads that fail.

use super::*;

#[test]
fn an_fsync_reports_a_peer_that_has_failed_in_its_part() {
    for (level, data_only) in [(SYNC_DATA, true), (SYNC_ALL, false)] {
        let mut pod = pod();
        let sync = pod.send(A, 0, Request::Sync(level));
        pod.acknowledge(B, 1);
        pod.acknowledge(C, 0);
        assert_eq!(pod.complete(Ok(0)), Io::Sync { data_only });
        assert_eq!(pod.reply(sync), Some(Err(Errno::IO)));
    }
    assert_eq!(pod().call(A, 0, Request::Sync(3)), Some(Err(Errno::INVAL)));
}

#[test]
fn a_failed_read_still_gives_the_cached_pages_before_it() {
    let mut pod = pod();
    pod.send(A, 0, write(5, frames(A, 0..1)));
    let read = pod.send(B, 0, Request::Read(run(5, 3), frames(B, 0..2)));
    pod.complete(Err(Errno::IO));
    assert_eq!(pod.reply(read), words(&[0]));
    let Activity {
        peer_hits, misses, ..
    } = pod.server.activity()[B];
    assert_eq!((peer_hits, misses), (1, 2));
}

#[test]
fn a_truncation_reports_a_node_that_has_failed_in_its_part() {
    let mut pod = pod();
    let truncate = pod.send(A, 0, Request::Truncate(0));
    pod.complete(Ok(0));
    for node in [A, B, C] {
        pod.acknowledge(node, u32::from(node == B));
    }
    assert_eq!(pod.reply(truncate), Some(Err(Errno::IO)));
}

#[test]
fn the_damage_to_a_deleted_file_ends_when_it_is_closed() {
    let mut pod = pod();
    pod.send(C, 0, write(0, frames(C, 0..1)));
    pod.server.cut_power(NodeId::new(C));
    pod.server.deleted(FileId(0), u64::MAX);
    pod.reopen();
    let sync = pod.send(A, 0, Request::Sync(SYNC_ALL));
    pod.complete(Ok(0));
    assert_eq!(pod.reply(sync), DONE);
}

#[test]
fn a_power_cut_takes_a_leased_page_that_is_reclaimed_and_not_yet_evicted() {
    let (mut world, mut duties) = (World::new(Policy::default()), Vec::new());
    let mut run = |world: &mut World, node, job| {
        world.happen(Chance::Start(node, 0, job));
        world.duties(&mut duties);
        while let Some(&duty) = duties.first() {
            world.perform(duty);
            world.duties(&mut duties);
        }
    };
    let stream = Write {
        at: 2,
        left: 2,
        is_stream: true,
        ..Write::default()
    };
    run(&mut world, A, Job::Write(stream));
    world.happen(Chance::Reclaim(A, 0, 1));
    world.happen(Chance::CutPower(A));
    assert!(world.expected[0].must_hear[B]);
    run(&mut world, B, Job::Read(1));
    run(&mut world, B, Job::Fsync);
    world.finish();
}

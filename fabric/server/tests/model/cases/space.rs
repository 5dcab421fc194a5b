//! A store that refuses pages.

use super::*;

#[test]
fn other_files_are_refused_once_a_full_store_has_refused_a_sixteenth_of_a_node() {
    let cases = [
        (256, Errno::NOSPC, false),
        (257, Errno::NOSPC, true),
        (257, Errno::IO, false),
    ];
    for (pages, errno, is_refused) in cases {
        let mut pod = pod();
        pod.write_back(0, 0..pages);
        pod.complete(Err(errno));
        assert_eq!(pod.server.unwritten(), [(FileId(0), errno)]);
        let checks = [0, 1].map(|file| pod.send(B, file, Request::CheckSpace()));
        while !pod.orders.is_empty() {
            pod.complete(Err(errno));
        }
        let expected = if is_refused { Some(Err(errno)) } else { DONE };
        assert_eq!(checks.map(|it| pod.reply(it)), [Some(Err(errno)), expected]);

        pod.wait(2, |_, _| {});
        assert_eq!(pod.server.unwritten(), [(FileId(0), errno)]);
        pod.complete(Ok(0));
        assert_eq!((pod.orders.len(), pod.server.unwritten()), (0, vec![]));
        pod.write_back(0, pages..pages + 1);
        pod.complete(Err(errno));
        assert_eq!(pod.call(B, 1, Request::CheckSpace()), DONE);
    }
}

#[test]
fn pages_that_were_refused_and_then_cut_off_are_not_missed() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    pod.send(A, 0, Request::Truncate(0));
    pod.complete(Ok(0));
    assert_eq!(pod.server.unwritten(), []);
}

#[test]
fn a_deleted_file_that_cannot_be_written_is_closed_with_its_last_user() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    for node in [A, B, C] {
        assert_eq!(pod.call(node, 0, Request::Detach(Vec::new())), DONE);
        pod.complete(Err(Errno::NOSPC));
    }
    assert_eq!(pod.server.open_files(), [0, 1].map(FileId));
    pod.server.deleted(FileId(0), u64::MAX);
    assert_eq!(pod.notices(B)[0].kind, notice::DELETED);
    assert_eq!(
        (pod.server.open_files(), pod.server.unwritten()),
        (vec![FileId(1)], vec![])
    );

    pod.send(A, 0, attach(0));
    assert_eq!((pod.orders.len(), pod.complete(Ok(0))), (1, Io::Close));
    assert_eq!(pod.complete(Ok(0)), Io::Open { writer: true });
}

#[test]
fn write_behind_writes_only_its_runs_and_leaves_a_refusal_standing() {
    let mut pod = pod();
    pod.write_back(0, 0..3);
    pod.complete(Err(Errno::IO));
    for behind in [run(2, 1), run(1, 1), run(0, 0)] {
        assert_eq!(pod.call(A, 0, Request::WriteBehind(behind)), DONE);
    }
    for index in [2, 1] {
        let (frame, len) = (Frame(index), 4096);
        let page = DirtyPage { index, frame, len };
        assert_eq!(pod.complete(Ok(0)), Io::WriteBack(vec![page]));
    }
    assert_eq!(pod.server.unwritten(), [(FileId(0), Errno::IO)]);
    pod.wait(1, |_, _| {});
    assert_eq!(pod.server.unwritten(), [(FileId(0), Errno::IO)]);
    pod.complete(Ok(0));
    assert_eq!(pod.server.unwritten(), []);
}

#[test]
fn a_refused_page_fails_no_read_that_waits_for_another() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.send(A, 0, Request::Read(run(1, 1), frames(A, 1..2)));
    let read = pod.send(B, 0, Request::Read(run(1, 1), Vec::new()));
    pod.complete(Err(Errno::IO));
    pod.complete(Ok(0));
    assert_eq!(pod.reply(read), words(&[1]));
}

#[test]
fn a_lost_patch_is_missed_until_its_file_is_emptied() {
    let mut pod = pod();
    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    let patch = Patch {
        index: 1,
        frame: Frame(1),
        start: 0,
        end: 1,
    };
    let merge = pod.send(A, 0, Request::Merge(vec![patch]));
    pod.complete(Err(Errno::NOSPC));
    assert_eq!(pod.reply(merge), Some(Err(Errno::NOSPC)));
    for (size, missed) in [(4096, vec![(FileId(0), Errno::NOSPC)]), (0, vec![])] {
        pod.wait(1, |_, _| {});
        pod.send(A, 0, Request::Truncate(size));
        while !pod.orders.is_empty() {
            pod.complete(Ok(0));
        }
        [A, B, C]
            .into_iter()
            .for_each(|node| pod.acknowledge(node, 0));
        assert_eq!(pod.server.unwritten(), missed);
    }
}

#[test]
fn small_deleted_files_are_told_together_unless_the_store_is_full() {
    let mut pod = pod();
    let delete = |pod: &mut Pod, files: std::ops::Range<u32>, bytes| {
        files.for_each(|file| pod.server.deleted(FileId(file.into()), bytes));
        Vec::from_iter(pod.deletions(A).iter().map(Vec::len))
    };
    assert_eq!(delete(&mut pod, 10..137, 4096), []);
    assert_eq!(delete(&mut pod, 137..138, 4096), [128]);
    assert_eq!(delete(&mut pod, 10..12, 1 << 19), [2]);
    assert_eq!(delete(&mut pod, 10..13, 1), []);
    pod.wait(1, |_, _| {});
    assert_eq!(pod.deletions(A), [[10, 11, 12]]);

    pod.write_back(0, 0..1);
    pod.complete(Err(Errno::NOSPC));
    assert_eq!(delete(&mut pod, 10..11, 1), [1]);
}

#[test]
fn one_request_detaches_several_files() {
    let mut pod = pod();
    for node in [A, B, C] {
        assert_eq!(pod.call(node, 0, Request::Detach(vec![1])), DONE);
    }
    assert_eq!(pod.server.open_files(), []);
}

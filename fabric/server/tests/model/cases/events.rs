//! Who hears of which change, and when.

use rustix::fs::inotify::ReadFlags as Mask;
use zerocopy::{FromBytes, IntoBytes};

use super::*;

fn event(file: FileId, name: &str, mask: Mask) -> FileEvent {
    FileEvent {
        file,
        name: name.as_bytes().into(),
        mask,
        cookie: 0,
    }
}

impl Pod {
    fn watch(&mut self, node: usize, FileId(file): FileId, wanted: bool) {
        let request = Request::Watch(wanted.into());
        assert_eq!(self.call(node, file as usize, request), DONE);
    }

    fn events(&mut self, node: usize) -> Vec<FileEvent> {
        let mut events = Vec::new();
        while let Some((header, batch)) = self.server.next_notice(NodeId::new(node)) {
            assert!(header.kind == notice::EVENTS && batch.len() <= NOTICE_BATCH);
            let mut bytes = batch.as_bytes();
            while let Ok((header, rest)) = wire::Event::read_from_prefix(bytes) {
                let (len, mask) = (header.len as usize, Mask::from_bits_retain(header.mask));
                let name = str::from_utf8(&rest[..len]).unwrap();
                events.push(event(FileId(header.file), name, mask));
                bytes = &rest[(len + 1).next_multiple_of(8)..];
            }
        }
        events
    }
}

#[test]
fn a_watcher_hears_of_what_others_do_and_not_of_its_own() {
    let mut pod = pod();
    pod.watch(A, FOLDER, true);
    pod.watch(B, FOLDER, true);
    let [by_a, by_host] = ["8 letter", "host"].map(|name| event(FOLDER, name, Mask::CREATE));
    pod.server.event(Some(NodeId::new(A)), by_a.clone());
    pod.server.event(None, by_host.clone());
    assert_eq!(
        [A, B, C].map(|node| pod.events(node)),
        [vec![by_host.clone()], vec![by_a, by_host], vec![]]
    );
}

#[test]
fn a_writer_learns_whether_a_peer_watches_and_when_to_ask_again() {
    let mut pod = pod();
    let touch = |pod: &mut Pod| pod.call(A, 0, Request::Touch(Mask::MODIFY.bits()));
    assert_eq!(pod.server.nodes.watches, 0);
    pod.watch(B, FileId(1), true);
    let first = pod.server.nodes.watches;
    assert_eq!(touch(&mut pod), words(&[0]));

    pod.watch(B, FOLDER, true);
    assert!(first != 0 && pod.server.nodes.watches > first);
    assert_eq!(
        [touch(&mut pod), touch(&mut pod)],
        [words(&[1]), words(&[1])]
    );
    assert_eq!(pod.events(B), [event(FOLDER, "name", Mask::MODIFY)]);

    pod.watch(B, FOLDER, false);
    pod.server.fail(NodeId::new(B));
    assert_eq!(pod.server.nodes.watches, 0);
}

#[test]
fn a_node_can_report_only_writes_and_closes() {
    let mut pod = pod();
    pod.watch(B, FileId(0), true);
    pod.send(A, 0, Request::Touch(u32::MAX));
    let mask = Mask::MODIFY | Mask::CLOSE_WRITE;
    assert_eq!(pod.events(B), [event(FileId(0), "", mask)]);
}

#[test]
fn a_folders_move_goes_to_all_who_know_it() {
    let mut pod = pod();
    let moved = event(FOLDER, "", Mask::MOVE_SELF | Mask::ISDIR);
    pod.server.event(Some(NodeId::new(A)), moved);
    assert_eq!([A, B, C].map(|node| pod.events(node).len()), [0, 1, 1]);
    let path = [*b"top\0", *b"belo", *b"w\0\0\0"].map(u32::from_le_bytes);
    assert_eq!(pod.call(B, 100, Request::Path()), words(&path));
}

#[test]
fn the_hosts_edit_is_heard_of_only_once_the_new_data_can_be_read() {
    let mut pod = pod();
    pod.watch(A, FOLDER, true);
    (pod.server).host_changed(FileId(0), Some(HostChange::Edited));
    let edit = event(FOLDER, "name", Mask::MODIFY);
    pod.server.event(None, edit.clone());
    for node in [A, B, C] {
        pod.acknowledge(node, 0);
    }
    assert_eq!(pod.events(A), []);
    assert_eq!(pod.complete(Ok(0)), Io::Reload);
    assert_eq!(pod.events(A), [edit]);
}

#[test]
fn a_node_that_takes_no_events_is_told_that_it_has_lost_some() {
    let mut pod = pod();
    pod.watch(A, FOLDER, true);
    for number in 0..70_000 {
        let deletion = event(FOLDER, &number.to_string(), Mask::DELETE);
        pod.server.event(None, deletion);
    }
    let events = pod.events(A);
    assert_eq!(events.len(), (1 << 16) + 1);
    assert_eq!(events[65_535], event(FOLDER, "65535", Mask::DELETE));
    assert_eq!(events[65_536].mask, Mask::QUEUE_OVERFLOW);

    pod.server.lose_events();
    assert_eq!(
        [A, B].map(|node| pod.events(node)),
        [&events[65_536..], &[]]
    );
}

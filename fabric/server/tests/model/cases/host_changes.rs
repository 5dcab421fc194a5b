//! Files that the host edits or deletes.

use super::*;

#[test]
fn the_nodes_hear_that_a_file_has_gone_once_each_time_it_is_open() {
    let mut pod = pod();
    let told = |pod: &mut Pod, file| {
        pod.server
            .host_changed(FileId(file), Some(HostChange::Gone));
        pod.deletions(A).concat()
    };
    for _ in 0..2 {
        assert_eq!(told(&mut pod, 0), [0]);
        assert_eq!([0, 2].map(|file| told(&mut pod, file)), [[], []]);
        pod.reopen();
    }
}

/// Such a page has no byte of the file. So it must not keep the file longer than the host has left
/// it, and must not be written over what the host has added.
#[test]
fn a_reload_drops_a_refused_page_that_lies_past_the_end() {
    for stored_size in [4096, 8192 * 4096] {
        let mut pod = pod();
        // A fetches the page in order to write there, and dies. All that it owns counts as dirty.
        pod.send(A, 0, Request::Read(run(4097, 1), frames(A, 0..1)));
        pod.complete(Ok(0));
        pod.server.fail(NodeId::new(A));
        (pod.server).host_changed(FileId(0), Some(HostChange::Edited));
        pod.acknowledge(B, 0);
        pod.acknowledge(C, 0);
        while pod.orders[0].io != Io::Reload {
            pod.complete(Err(Errno::IO));
        }
        assert_eq!(pod.server.directory().last_dirty(FileId(0)), Some(4097));
        pod.complete(Ok(stored_size));
        assert_eq!(pod.server.directory().size(FileId(0)), Some(stored_size));
        assert_eq!(pod.server.directory().last_dirty(FileId(0)), None);
    }
}

#[test]
fn an_edit_during_the_first_attach_leads_to_a_reload() {
    let mut pod = pod();
    pod.send(A, 2, attach(0));
    (pod.server).host_changed(FileId(2), Some(HostChange::Edited));
    pod.complete(Ok(1));
    pod.acknowledge(A, 0);
    assert_eq!(pod.complete(Ok(2)), Io::Reload);
    assert_eq!(pod.server.directory().size(FileId(2)), Some(2));
}

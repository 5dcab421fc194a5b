//! The times and blocks of a file whose writes the store has not seen.

use super::*;

const SIZE: u64 = 4096 * 4096;

impl Pod {
    /// `node` asks for the first file's attributes, and caches them.
    fn look(&mut self, node: usize) -> Cached {
        let cached = self.server.attributes(NodeId::new(node), FileId(0), SIZE);
        self.server.nodes.is_stale[node][0] = false;
        cached.unwrap()
    }
}

#[test]
fn a_writer_is_asked_to_speak_up_only_while_a_peer_has_the_old_time() {
    let mut pod = pod();
    pod.send(A, 0, Request::Touch(0));
    *pod.cell(A, WRITTEN_AT) = 5;
    pod.look(A);
    assert_eq!((pod.server.nodes.times[0], *pod.cell(A, WAITERS)), (5, 0));

    *pod.cell(A, WRITTEN_AT) = 6;
    pod.look(B);
    assert_eq!(pod.server.nodes.times[0], 6);
    assert_eq!(*pod.cell(A, WAITERS), WAITS_FOR_TIMES);

    *pod.cell(A, WRITTEN_AT) = 7;
    pod.send(A, 0, Request::Touch(0));
    assert!(pod.server.nodes.is_stale[B][0]);
    assert_eq!(*pod.cell(A, WAITERS), 0);
}

#[test]
fn a_write_time_is_taken_once_so_that_it_undoes_no_later_utimes() {
    let mut pod = pod();
    (*pod.cell(A, WRITTEN_AT), *pod.cell(B, WRITTEN_AT)) = (9, 5);
    pod.look(C);
    assert_eq!(std::mem::take(&mut pod.server.nodes.times), [9, 0]);
    pod.look(C);
    assert_eq!(pod.server.nodes.times, [0, 0]);
}

#[test]
fn a_node_that_detaches_or_fails_leaves_its_times() {
    let mut pod = pod();
    (*pod.cell(A, WRITTEN_AT), *pod.cell(A, READ_AT)) = (3, 4);
    pod.send(A, 0, Request::Detach(Vec::new()));
    assert_eq!(pod.server.nodes.times, [3, 4]);
    *pod.cell(B, WRITTEN_AT) = 8;
    pod.server.fail(NodeId::new(B));
    assert_eq!(pod.server.nodes.times, [8, 4]);
}

#[test]
fn a_file_is_dirty_and_busy_from_a_write_until_its_write_back() {
    let mut pod = pod();
    let state = |pod: &mut Pod| (pod.look(B).is_dirty, pod.server.is_idle(FileId(0)));
    assert_eq!(state(&mut pod), (false, true));
    *pod.cell(A, WRITTEN_AT) = 5;
    assert_eq!(state(&mut pod), (true, false));
    *pod.cell(A, CLEAN_AT) = 5;
    assert_eq!(state(&mut pod), (false, true));
    *pod.cell(C, USERS) = 1;
    assert_eq!(state(&mut pod), (false, false));
}

#[test]
fn only_a_write_that_skips_a_page_leaves_a_hole() {
    for (index, has_hole) in [(4096, false), (4097, true)] {
        let mut pod = pod();
        pod.send(A, 0, write(index, frames(A, 0..1)));
        let expected = Cached {
            size: u64::from(index + 1) * 4096,
            is_dirty: true,
            has_hole,
        };
        assert_eq!(pod.look(B), expected);
    }
}

#[test]
fn what_a_mapping_has_stored_past_the_end_goes_at_write_back() {
    let mut pod = pod();
    let (index, len, unlock) = (4096, HALF as u32, 0);
    let half = Request::Write(WriteIn { index, len, unlock }, frames(A, 0..1));
    pod.send(A, 0, half);
    pod.server.nodes.frames[0] = [1, 2];
    pod.send(A, 0, Request::WriteBack(frames(A, 0..1)));
    assert_eq!(pod.server.nodes.frames[0], [1, 0]);
}

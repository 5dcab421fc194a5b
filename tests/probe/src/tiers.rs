//! Memory that is not the node's own RAM: the pool, and the expander.

use std::fs::{self, File};
use std::path::Path;

use crate::noise::Noise;
use crate::pod::Pod;
use crate::sys::Mapping;
use crate::{PAGE, atomics, files};

const HUGE_PAGE: usize = 2 << 20;

/// Races on the pool's first words, and has node 0 copy its second huge page to its third.
pub fn pool(pod: Pod, rounds: u64) {
    let pool = files::open(Path::new("/dev/cxlpod/pool"));
    let mapping = Mapping::shared(&pool, 8 * HUGE_PAGE);
    let (pages, before) = (8 * HUGE_PAGE / PAGE, faults());
    (0..pages).for_each(|page| mapping.touch(page * PAGE));
    let taken = faults() - before;
    assert!(taken < 64, "expected 8 huge pages, saw {taken} faults");

    atomics::race(pod, &mapping, rounds);
    let part = |place| mapping.load(place * HUGE_PAGE, HUGE_PAGE);
    pod.on(0, || mapping.store(2 * HUGE_PAGE, &part(1)));
    assert!(part(1) == part(2), "expected to see node 0's copy");
}

fn faults() -> u64 {
    let stat = fs::read_to_string("/proc/self/stat").expect("read");
    crate::number(stat.split(' ').nth(9).expect("minor faults"))
}

/// Moves a page to NUMA node 1 and back, and changes it with a vector instruction in each place.
pub fn move_pages() {
    let mapping = Mapping::private(&File::open("/dev/zero").expect("open"), PAGE);
    let mut bytes = Noise::new(1).bytes(PAGE);
    mapping.store(0, &bytes);
    for node in [1, 0] {
        assert_eq!(mapping.move_page(0, node), node);
        mapping.invert_vector(0);
        bytes[..32].iter_mut().for_each(|byte| *byte = !*byte);
        assert!(mapping.load(0, PAGE) == bytes, "the page has other bytes");
    }
}

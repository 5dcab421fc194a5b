//! Queues, the PCI transport and the small devices, driven as a guest would.

mod accesses;
mod console;
mod function;
mod net;
mod pci;
mod queues;
mod rings;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(0x710),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_rings_give_sound_chains_or_none(input in vec(any::<u8>(), 0..2000)) {
        rings::check(&input);
    }

    #[test]
    fn any_frame_arrives_whole_or_not_at_all(frame in vec(any::<u8>(), 0..100)) {
        net::check(&frame);
    }

    #[test]
    fn a_function_works_again_after_any_accesses(input in vec(any::<u8>(), 0..2000)) {
        function::check(&input);
    }
}

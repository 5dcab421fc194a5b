//! The DPC server, driven through its devices as the guest module would.

mod host_changes;
mod hostile;
mod moves;
mod names;
mod pages;
mod pod;
mod policies;
mod proto;
mod recovery;
mod sizes;
mod streams;
mod threads;
mod trouble;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: RngSeed::Fixed(0xd9c),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn hostile_nodes_harm_only_what_they_share(input in vec(any::<u8>(), 0..4000)) {
        hostile::check(&input);
    }
}

//! The pods that several cases share. Each case has files of its own, and leaves every node running
//! unless it comes last. Those that count pages or bytes come first.

use std::time::Instant;

use crate::harness::Sandbox;
use crate::*;

/// Runs cases in turn. A failure's output names the one that had begun.
macro_rules! cases {
    ($pod:expr; $($case:path),* $(,)?) => {$(
        println!("{} has begun", stringify!($case));
        let started = Instant::now();
        $case(&$pod);
        println!("    and took {:.1?}", started.elapsed());
    )*};
}

#[test]
fn four_nodes_and_a_pool() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--pool 256M");
    cases!(pod;
        sharing::nodes_that_read_at_once_print_the_right_hash_from_one_copy,
        sharing::nodes_that_read_in_turn_map_one_copy_and_then_ask_for_nothing,
        fabric::each_peer_is_a_cxl_region_that_holds_the_pages_it_owns,
        command::several_nodes_are_prefixed_and_the_lowest_failure_is_the_exit_code,
        command::a_failure_is_named_at_once_and_can_stop_the_others,
        command::the_barrier_holds_every_round_and_fails_once_a_node_has_ended,
        network::nodes_reach_each_other_by_name_and_nothing_else,
        network::ssh_scp_and_rsync_need_no_set_up,
        coherence::writes_and_atomics_cross_nodes_without_fsync,
        programs::sqlite_has_four_writers,
        lmdb::two_nodes_read_at_once_and_write_in_turn,
        reclaim::all_nodes_reclaim_at_once_inside_memory_cgroups,
        object_cache::a_bank_counts_as_its_simulation_does_and_conserves_money_when_a_node_is_killed,
        lmdb::a_writer_whose_node_is_killed_does_not_block_the_next,
        confinement::a_node_that_floods_its_device_with_nonsense_harms_only_itself,
        failures::a_killed_nodes_writes_survive_and_it_rejoins,
    );
    coherence::they_have_reached_the_host(&sandbox);
}

#[test]
fn four_nodes_of_two_cpus() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--cpus 2");
    cases!(pod;
        fabric::four_nodes_of_two_cpus_share_a_file_of_an_odd_size,
        posix::pinned_and_locked_pages_outlive_their_eviction,
        posix::random_operations_agree_with_a_model,
        posix::random_steps_leave_the_attributes_of_a_local_disk,
    );
    pod.down();
    posix::so_does_the_store(&sandbox);
}

#[test]
fn two_nodes() {
    let sandbox = Sandbox::new().with_outside_programs();
    let pod = sandbox.up("--nodes 2 --fence-after 1h");
    cases!(pod;
        staying_up::commands_come_and_go_while_the_pod_keeps_its_cache,
        host_edits::the_next_command_sees_the_hosts_changes_and_hears_of_a_clash,
        host_edits::the_next_command_sees_an_edit_through_a_name_outside_the_store,
        host_edits::the_next_command_asks_for_nothing_that_has_not_changed,
        host_edits::a_running_command_follows_a_folder_that_the_host_moves_and_closes,
        host_edits::inotify_in_a_node_reports_the_hosts_changes,
        fabric::configuration_space_is_read_without_an_exit_and_shows_stores,
        command::a_program_that_no_node_can_start_is_reported_once,
        working::a_missing_file_is_named_with_the_option_that_brings_it,
        sharing::programs_run_from_owned_and_from_peers_pages,
        reclaim::a_read_does_not_wait_for_write_back_of_a_page_that_reclaim_has_wanted,
        posix::files_names_and_locks_work_across_nodes,
        programs::fsx_finds_no_wrong_byte,
        programs::fio_verifies_on_one_node_what_it_wrote_on_another,
        programs::nodes_share_a_clone_and_a_build,
        programs::cp_keeps_access_control_lists,
        programs::overlayfs_has_its_upper_layer_on_dpc,
        programs::the_host_runs_a_program_that_a_node_has_just_written,
        open_files::tar_and_cp_find_the_data_between_the_holes,
        open_files::make_and_git_see_a_write,
        open_files::tail_and_inotifywait_follow_a_log,
        failures::a_file_that_waits_for_a_paused_node_holds_up_no_other,
        failures::a_power_cut_keeps_what_was_synced_and_fails_the_next_fsync,
        staying_up::down_writes_out_a_file_that_is_open,
    );
}

#[test]
fn one_node_of_an_ordinary_user() {
    let sandbox = Sandbox::new().with_outside_programs().unprivileged();
    let pod = sandbox.up("--nodes 1");
    cases!(pod;
        staying_up::a_store_is_out_of_the_reach_of_other_pods,
        staying_up::a_pod_is_out_of_the_reach_of_other_users,
        programs::root_is_trusted_with_the_callers_checkout_and_has_accounts_of_its_own,
        programs::pjdfstest_passes_on_owners_modes_and_devices,
    );
    pod.down();
}

#[test]
fn two_nodes_to_work_in() {
    let sandbox = Sandbox::new();
    working::prepare(&sandbox);
    let sandbox = sandbox.unprivileged();
    let (pod, port) = network::up_with_a_port(&sandbox, "--config pod.toml");
    cases!(pod;
        working::commands_run_as_the_caller_or_another_user,
        working::files_are_copied_in_out_and_across,
        working::the_pool_is_dax0_on_every_node_whatever_daxctl_does,
        working::a_persistent_device_mounts_with_dax,
        working::the_kernel_has_what_ordinary_software_expects,
        examples::bpftrace_counts_calls,
        network::a_node_reaches_a_server_on_the_hosts_loopback,
    );
    network::a_published_port_serves_clients_at_once(&pod, port);
    working::nothing_is_dropped_in_silence(pod);
}

#[test]
fn three_relaxed_nodes() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 3 --memory 128M --cache relaxed");
    cases!(pod;
        policies::in_relaxed_mode_a_long_stream_goes_on_in_place,
        policies::relaxed_mode_keeps_its_guarantees,
        policies::in_relaxed_mode_a_write_miss_makes_no_request,
    );
    sandbox.assert_nothing_is_left();
    policies::the_store_has_the_stream_and_agrees_with_the_model(&sandbox);
}

#[test]
fn two_nodes_without_streams() {
    let sandbox = Sandbox::new();
    let pod = sandbox.up("--nodes 2 --stream-cache off");
    cases!(pod;
        sharing::a_scattered_reader_maps_little_until_it_has_missed_often,
        sharing::a_writer_maps_a_peers_pages_without_first_offering_its_own,
        streams::with_streams_off_each_write_is_a_request,
    );
    pod.down();
}

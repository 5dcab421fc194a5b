//! One node writes a file and another reads it, straight from the writer's RAM.

use std::process::ExitCode;

use cxlpod_vmm::{Accel, Error, Job, Needs, Pod, PodConfig, Stop, ensure_kvm};

fn main() -> Result<ExitCode, Error> {
    let mut config = PodConfig::default();
    config.nodes = 2;
    config.memory = 128 << 20;

    // Without KVM, this runs the program again where there is one, and gives its exit code.
    if let Some(code) = ensure_kvm(Accel::Auto, &Needs::new(config.clone()))? {
        return Ok(code.into());
    }

    let pod = Pod::boot(&config, &Stop::on_signals())?;
    run(&pod, 0, "seq 100000 > /dpc/numbers")?;
    run(&pod, 1, "seq 100000 | cmp - /dpc/numbers")?;

    let stats = pod.stats();
    assert!(stats.nodes[1].remote_pages > 0, "{stats:?}");
    assert_eq!(stats.nodes[1].owned_pages, 0, "{stats:?}");

    let kernel_warnings = pod.shut_down()?;
    assert!(kernel_warnings.is_empty(), "{kernel_warnings:?}");
    println!("node 1 read node 0's copy");
    Ok(ExitCode::SUCCESS)
}

fn run(pod: &Pod, node: usize, script: &str) -> Result<(), Error> {
    let mut job = Job::new(["sh", "-ec", script]);
    job.on = Some(vec![node]);
    assert_eq!(pod.run(job)?.exit_code(), 0, "node {node}: {script}");
    Ok(())
}

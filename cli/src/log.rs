//! `CXLPOD_LOG`.

use std::env;

use cxlpod_vmm::Error;
use cxlpod_vmm::stdio::Blocking;
use tracing_subscriber::EnvFilter;

const VARIABLE: &str = "CXLPOD_LOG";

/// Without the variable there is no subscriber, and an event costs one comparison.
pub fn start() -> Result<(), Error> {
    let Some(filter) = env::var_os(VARIABLE).filter(|filter| !filter.is_empty()) else {
        return Ok(());
    };
    let filter = filter.to_string_lossy();
    let filter = EnvFilter::try_new(&filter).map_err(|cause| {
        let fix = "give a level such as debug, or a list such as cxlpod_vmm=debug,warn";
        Error::BadOption(format!("cannot use {VARIABLE}={filter}: {cause}; {fix}"))
    })?;
    let log = tracing_subscriber::fmt().with_env_filter(filter);
    let log = log
        .with_ansi(false)
        .with_thread_names(true)
        .log_internal_errors(false);
    log.with_writer(Blocking::stderr).init();
    Ok(())
}

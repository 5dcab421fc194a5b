//! Falling back to `--cache per-node` when the user's kernel cannot load DPC.

use cxlpod_images::BuildDpc;
use cxlpod_protocol::LOAD_DPC;

use super::{BootFiles, Cache, PodConfig};
use crate::base::error::{Error, Result};
use crate::base::stdio::say;

/// Fills the cache with what such a pod boots. That is slow in the carrier, so it is done outside.
pub(crate) fn prepare(config: &PodConfig) -> Result<()> {
    config.software.image()?;
    match BootFiles::of(config, BuildDpc::Again) {
        Err(error) if dpc_problem(config, &error).is_none() => Err(error),
        Err(error) if !may_fall_back(config) => Err(insisting(config, error)),
        _ => Ok(()),
    }
}

/// Runs `boot`, and once more without DPC if that is what failed and the user allows it.
pub(crate) fn falling_back<T>(
    config: &PodConfig,
    boot: impl Fn(&PodConfig) -> Result<T>,
) -> Result<T> {
    let error = match boot(config) {
        Ok(pod) => return Ok(pod),
        Err(error) => error,
    };
    match dpc_problem(config, &error) {
        None => Err(error),
        Some(_) if !may_fall_back(config) => Err(insisting(config, error)),
        Some(problem) => {
            say(format_args!(
                "falling back to --cache per-node, because DPC cannot load: {problem}"
            ));
            let mut config = config.clone();
            config.cache = Cache::PerNode;
            boot(&config)
        }
    }
}

fn may_fall_back(config: &PodConfig) -> bool {
    config.software.may_fall_back && config.needs_dpc().is_none()
}

/// Why the user's kernel did not take DPC, if that is what `error` says. With our own it is a fault.
fn dpc_problem(config: &PodConfig, error: &Error) -> Option<String> {
    config.software.kernel.as_ref().and(config.policy())?;
    let message = error.to_string();
    let (_, problem) = message.split_once(&format!("cannot {LOAD_DPC}: "))?;
    Some(problem.to_owned())
}

fn insisting(config: &PodConfig, error: Error) -> Error {
    let cache = format!("--cache {}", config.cache);
    let option = config.needs_dpc().unwrap_or(&cache);
    let fix = "this kernel can run with --cache per-node";
    Error::Host(format!("{error}\n{option} needs DPC; {fix}"))
}

#[cfg(test)]
mod tests {
    use std::path::PathBuf;

    use super::*;

    #[test]
    fn only_a_users_kernel_without_dpc_falls_back_and_only_if_allowed() {
        let outcome = |kernel: Option<&str>, allowed, action: &str| {
            let mut config = PodConfig::default();
            config.software.kernel = kernel.map(PathBuf::from);
            config.software.may_fall_back = allowed;
            let booted = falling_back(&config, |config| match config.cache {
                Cache::Strong => Err(Error::Guest(format!("node 0: cannot {action}: no"))),
                cache => Ok(cache),
            });
            booted.ok()
        };
        assert_eq!(outcome(Some("k"), true, LOAD_DPC), Some(Cache::PerNode));
        assert_eq!(outcome(Some("k"), false, LOAD_DPC), None);
        assert_eq!(outcome(Some("k"), true, "mount overlay"), None);
        assert_eq!(outcome(None, true, LOAD_DPC), None);
    }

    #[test]
    fn a_policy_of_dpc_rules_out_falling_back_and_is_named() {
        let mut config = PodConfig::default();
        config.software.kernel = Some("k".into());
        config.software.may_fall_back = true;
        config.migrate = crate::config::Migrate::On;
        let booted = falling_back(&config, |config| match config.cache {
            Cache::Strong => Err(Error::Guest(format!("node 0: cannot {LOAD_DPC}: no"))),
            _ => Ok(()),
        });
        let said = booted.unwrap_err().to_string();
        assert!(said.contains("--migrate needs DPC"), "{said}");
    }
}

//! The `keygate` command. `serve` holds the long-running subcommands, and `commands` holds the
//! subcommands that people run against a cluster. `check` and `import` work only on files.
//! `manifests` reads files for `check`, `dev` and `explain`, and `kubeconfig` finds the cluster.

mod check;
mod closed;
mod commands;
mod exit;
mod import;
mod kubeconfig;
mod logging;
mod manifests;
mod output;
mod serve;
mod settings;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};

use self::exit::Exit;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// API subscriptions and keys for Kubernetes.
#[derive(Parser)]
#[command(
    name = "keygate",
    version,
    after_help = "Exit codes: 0 done; 1 failed or refused; \
    2 wrong usage; 3 not Ready in time; 4 written, and waiting for an approval or another object."
)]
enum Command {
    /// List the products that you can subscribe to
    Catalog(commands::Catalog),
    /// Create a Subscription
    Subscribe(commands::Subscribe),
    /// List Subscriptions
    List(commands::List),
    /// Print a Subscription's keys
    Keys(commands::Keys),
    /// Replace one of a Subscription's keys
    Regenerate(commands::Regenerate),
    /// Print a Subscription's last changes
    History(commands::History),
    /// Say whose the keys are in the text on standard input, such as a pasted curl line
    Whois(commands::Whois),
    /// Replace the keys in the text on standard input, and wait until every gateway refuses them
    Revoke(commands::Revoke),
    /// Refuse a Subscription's keys for now
    Suspend(commands::SuspendOrResume),
    /// Admit a suspended or cancelled Subscription's keys again
    Resume(commands::SuspendOrResume),
    /// End a Subscription, keeping its keys
    Cancel(commands::Cancel),
    /// As its publisher, approve a Subscription
    Approve(commands::Decide),
    /// As its publisher, reject a Subscription
    Reject(commands::Decide),
    /// Print what each subscription has used, by day or month
    Usage(commands::Usage),
    /// Give portal users their Subscriptions after their provider has changed their sub
    LinkOwners(commands::LinkOwners),
    /// Say what the gateway does with a call, and exactly why
    Explain(commands::Explain),
    /// Make a call through the gateway with a Subscription's key
    Try(commands::Try),
    /// Say what the API server and the operator would say of manifest files
    Check(check::Check),
    /// Write manifests from an export of Azure API Management, or from an OpenAPI document
    #[command(subcommand)]
    Import(import::Import),
    /// Run the operator's planner, a gateway and the portal over manifest files, with no cluster
    Dev(serve::Dev),
    /// Run the operator
    Operator(serve::Operator),
    /// Run a gateway
    Gateway(serve::Gateway),
    /// Run the developer portal
    Portal(serve::Portal),
    /// Serve Azure API Management's REST API for subscriptions
    Management(serve::Management),
    /// Run a backend that describes each request it gets
    Echo(serve::Echo),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// The command line, with the subcommand moved to the front. Like kubectl, keygate accepts cluster
/// flags before the subcommand.
fn arguments() -> Vec<OsString> {
    let mut all: Vec<_> = std::env::args_os().collect();
    let mut command = 1;
    while let Some(word) = all.get(command).and_then(|word| word.to_str()) {
        let flag = ["-n", "--namespace"]
            .into_iter()
            .chain(kubeconfig::FLAGS)
            .find(|flag| word.starts_with(flag));
        match flag {
            Some(flag) => command += if word == flag { 2 } else { 1 },
            None if matches!(word, "-A" | "--all-namespaces") => command += 1,
            None => {
                all[1..=command].rotate_right(1);
                break;
            }
        }
    }
    all
}

/// The clap definition, in which each flag of the listed subcommands is also a `KEYGATE_*`
/// variable. The other subcommands are left out, because their `--namespace` is the user's and not
/// keygate's.
fn definition() -> clap::Command {
    let with_variable = |flag: clap::Arg| match flag.get_long() {
        Some(name) => {
            let variable = format!("KEYGATE_{}", name.replace('-', "_").to_uppercase());
            flag.env(variable).hide_env_values(true)
        }
        None => flag,
    };
    ["check", "dev", "operator", "gateway", "portal", "management", "echo"]
        .into_iter()
        .fold(Command::command(), |all, name| {
            all.mut_subcommand(name, |command| command.mut_args(with_variable))
        })
}

async fn run(command: Command) -> anyhow::Result<Exit> {
    use keygate_crds::{Decision, DesiredState};
    match command {
        Command::Catalog(command) => command.run().await,
        Command::Subscribe(command) => command.run().await,
        Command::List(command) => command.run().await,
        Command::Keys(command) => command.run().await,
        Command::Regenerate(command) => command.run().await,
        Command::History(command) => command.run().await,
        Command::Whois(command) => command.run().await,
        Command::Revoke(command) => command.run().await,
        Command::Suspend(command) => command.run(DesiredState::Suspended).await,
        Command::Resume(command) => command.run(DesiredState::Active).await,
        Command::Cancel(command) => command.run().await,
        Command::Approve(command) => command.run(Decision::Approved).await,
        Command::Reject(command) => command.run(Decision::Rejected).await,
        Command::Usage(command) => command.run().await,
        Command::LinkOwners(command) => command.run().await,
        Command::Explain(command) => command.run().await,
        Command::Try(command) => command.run().await,
        Command::Check(command) => command.run(),
        Command::Import(command) => command.run(),
        Command::Dev(command) => command.run().await,
        Command::Operator(command) => command.run().await,
        Command::Gateway(command) => command.run().await,
        Command::Portal(command) => command.run().await,
        Command::Management(command) => command.run().await,
        Command::Echo(command) => command.run().await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut definition(), "keygate", &mut script);
            output::print(String::from_utf8_lossy(&script).trim_end());
            Ok(Exit::Done)
        }
    }
}

fn main() -> ExitCode {
    let command = Command::from_arg_matches(&definition().get_matches_from(arguments()))
        .unwrap_or_else(|e| e.exit());
    rustls::crypto::aws_lc_rs::default_provider().install_default().ok();
    let result =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map(|runtime| {
            let result = runtime.block_on(run(command));
            runtime.shutdown_background();
            result
        });
    match result.unwrap_or_else(|error| Err(error.into())) {
        Ok(exit) => ExitCode::from(exit as u8),
        Err(error) => {
            output::note(format!("error: {}", output::describe(&error)));
            ExitCode::FAILURE
        }
    }
}

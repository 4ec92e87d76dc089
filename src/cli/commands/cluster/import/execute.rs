//! Runs one step of an import. The result goes to standard output, and warnings and progress to
//! standard error.

use std::collections::BTreeSet;
use std::num::NonZero;

use super::advice::{self, StepAdvice};
use super::args::{ImportSubcommand, OldPoolFlags, pool_warnings};
use super::progress::CopyProgress;
use crate::cli::commands::cluster::format::OutputFormat;
use crate::cli::commands::cluster::status_text;
use crate::cli::output::{CommandResult, eprint};
use crate::cluster::{AdminClient, ImportClient, ImportOutcome};
use crate::stock::detect::DetectEvent;

pub async fn run(
    client: &mut AdminClient,
    step: ImportSubcommand,
    format: OutputFormat,
) -> CommandResult {
    let (outcome, advice) = match step {
        ImportSubcommand::Start(flags) => (start(client, &flags).await?, advice::after_start()),
        ImportSubcommand::Copy { rate } => {
            let outcome = copy(client, rate).await?;
            let import = outcome.status.import.as_ref();
            let advice = advice::after_copy(import.map_or(&[], |import| &import.servers));
            (outcome, advice)
        }
        ImportSubcommand::Rollback => {
            let outcome = ImportClient(client).rollback().await?;
            warn(&outcome.notes);
            (outcome, advice::after_rollback())
        }
        ImportSubcommand::Finish { force } => {
            let phase = client.status().await?.import.map(|import| import.phase);
            let outcome = ImportClient(client).finish(force).await?;
            warn(&outcome.notes);
            (outcome, advice::after_finish(phase))
        }
    };
    let StepAdvice { done, next, back } = advice;
    format.print(&outcome, |outcome| {
        let status = status_text::describe(&outcome.status);
        format!("{status}\n\n{done}\nNext: {next}\nTo go back: {back}")
    })
}

fn warn(warnings: &[String]) {
    for warning in warnings {
        eprint(format_args!("warning: {warning}"));
    }
}

async fn start(client: &mut AdminClient, flags: &OldPoolFlags) -> CommandResult<ImportOutcome> {
    let (pool, to_detect) = flags.load()?;
    // These come before the checks, whose failure they may explain.
    let warnings = pool_warnings(&pool);
    warn(&warnings);
    let mut waited_for = BTreeSet::new();
    let on_event = |event: DetectEvent<'_>| match event {
        DetectEvent::Busy(server) => {
            if waited_for.insert(server.to_owned()) {
                eprint(format_args!(
                    "Waiting for the crawler of {server}, which is busy with other work. Nothing \
                     has changed yet, so it is safe to interrupt."
                ));
            }
        }
        DetectEvent::Detected(detection) => {
            eprint(format_args!("Detected the placement: {detection}"));
            detection.remarks.iter().for_each(eprint);
            eprint(format_args!("The servers: {}", detection.list().join(",")));
        }
        DetectEvent::Warning(warning) => eprint(format_args!("warning: {warning}")),
    };
    let mut client = ImportClient(client);
    let started = client.detect_and_start(&pool.servers, to_detect, on_event);
    let mut outcome = started.await?;
    outcome.notes.splice(..0, warnings);
    Ok(outcome)
}

async fn copy(
    client: &mut AdminClient,
    rate: Option<NonZero<u32>>,
) -> CommandResult<ImportOutcome> {
    let mut client = ImportClient(client);
    let notes = client.begin_copy(rate.map(NonZero::get)).await?.notes;
    warn(&notes);
    let limit = match rate {
        Some(rate) => format!("at most {rate} items a second"),
        None => "with no limit on the rate".to_owned(),
    };
    eprint(format_args!(
        "Copying {limit}. Interrupting this command does not stop the copy."
    ));
    let mut progress = CopyProgress::new()?;
    let status = client.await_copy(|import| progress.show(import)).await?;
    // After a long copy, these have scrolled away.
    drop(progress);
    for note in &notes {
        eprint(format_args!("warning, from when the copy began: {note}"));
    }
    Ok(ImportOutcome {
        status,
        notes,
        detected: None,
    })
}

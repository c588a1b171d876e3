//! Prints usage from Redis. It needs no cluster.

use std::io::{ErrorKind, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use jiff::civil::Date;
use keygate_counters::usage::{DateRange, Dimension, Query, Table, TableFormat, today};
use keygate_counters::{Meter, Redis};

use crate::exit::Exit;
use crate::{output, settings};

#[derive(clap::Args)]
pub(crate) struct Usage {
    /// A month in UTC, such as 2026-11. Default: this one
    #[arg(long, value_parser = DateRange::parse_month, conflicts_with_all = ["from", "to"])]
    month: Option<DateRange>,
    /// The first day, such as 2026-11-15
    #[arg(long, value_name = "DAY", value_parser = day)]
    from: Option<Date>,
    /// The last day, which is included. Default: today
    #[arg(long, value_name = "DAY", value_parser = day, requires = "from")]
    to: Option<Date>,
    /// What to give a row to: any of day, subscription, owner, product and api
    #[arg(long, default_value = "subscription", value_name = "LIST", value_delimiter = ',')]
    by: Vec<Dimension>,
    /// Only calls whose Subscription, Product or Api is in this namespace. Default: all
    #[arg(short, long, value_name = "NS", value_parser = settings::namespace)]
    namespace: Option<String>,
    /// Print every figure, for a program to read
    #[arg(short, long, value_parser = ["csv", "json"])]
    output: Option<String>,
    /// The Redis that the gateways write to
    #[arg(long, value_name = "URL", env = "KEYGATE_REDIS_URL", hide_env_values = true)]
    redis_url: String,
    /// The CA certificate to trust for rediss://, as PEM. Default: the system's
    #[arg(long, value_name = "FILE", env = "KEYGATE_REDIS_CA_FILE")]
    redis_ca_file: Option<PathBuf>,
}

fn day(text: &str) -> Result<Date, &'static str> {
    text.parse().ok().filter(|_| text.len() == 10).ok_or("write a day like 2026-11-15")
}

impl Usage {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let range = match self.from {
            Some(from) => DateRange { from, to: self.to.unwrap_or_else(today) },
            None => self.month.unwrap_or_else(|| DateRange::month_of(today())),
        };
        if self.from.is_some() && range.from > range.to {
            return Ok(Exit::usage(&format!(
                "--from: {} is after the last day, {}",
                range.from, range.to
            )));
        }
        let (url, ca_file) = (self.redis_url, self.redis_ca_file);
        let redis = Redis { url, ca_file, timeout: Duration::ZERO, required: false };
        let meter = Meter::of_redis(&redis).map_err(|why| anyhow!("--redis-url: {why}"))?;
        let query = Query::new(range, &self.by).only(move |label| {
            self.namespace.as_deref().is_none_or(|wanted| {
                let subscription = label.subscription.as_ref();
                label.is_published_in(wanted)
                    || subscription.is_some_and(|s| s.namespace() == wanted)
            })
        });
        match meter.since().await? {
            None => output::note(
                "This Redis has no usage. Gateways write it when they run with --usage.",
            ),
            Some(since) if since > range.to => {
                bail!(
                    "this Redis has usage only from {since} on; ask for later days, or another Redis"
                )
            }
            Some(since) if since > range.from => {
                output::note(format!("This Redis has usage from {since} on."))
            }
            Some(_) => {}
        }
        let mut report = meter.report(query.clone()).await?;
        let format = match self.output.as_deref() {
            Some("json") => TableFormat::Json,
            Some(_) => TableFormat::Csv,
            None => {
                let mut is_empty = true;
                while let Some(rows) = report.next_run().await? {
                    is_empty &= rows.is_empty();
                    print_for_people(&Table::new(TableFormat::Csv, &query), &rows);
                }
                if is_empty {
                    output::note("No calls were counted.");
                }
                return Ok(Exit::Done);
            }
        };
        let mut table = Table::new(format, &query);
        let mut is_read = write(&table.start())?;
        while is_read && let Some(rows) = report.next_run().await? {
            is_read = write(&table.rows(&rows))?;
        }
        write(&table.end())?;
        Ok(Exit::Done)
    }
}

fn print_for_people(table: &Table, rows: &[keygate_counters::usage::Row]) {
    let labels: Vec<_> = table.label_names().map(str::to_uppercase).collect();
    let figures = ["CALLS", "SUCCEEDED", "4XX", "5XX", "REFUSED", "BYTES", "TOKENS"];
    let head: Vec<_> = labels.iter().map(String::as_str).chain(figures).collect();
    output::table(
        &head,
        rows.iter().map(|row| {
            let sums = &row.figures;
            let figures = [
                sums.calls(),
                sums.succeeded,
                sums.client_errors,
                sums.failed,
                sums.refused,
                sums.bytes(),
                sums.total_tokens,
            ];
            table.labels(row).chain(figures.map(|figure| figure.to_string())).collect::<Vec<_>>()
        }),
    );
}

/// Returns false if nothing reads the output any more. A full disk must not pass for a short bill.
fn write(bytes: &[u8]) -> anyhow::Result<bool> {
    let mut out = std::io::stdout();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write the output"),
    }
}

//! A Product's month as CSV, which is sent while it is read.

use std::time::Duration;

use axum::body::Body;
use axum::response::IntoResponse;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use keygate_counters::usage::{Dimension, Report, Table, TableFormat};
use tokio::sync::mpsc;

use super::choice::Choice;
use crate::web::page::PageResult;
use crate::web::request::PageRequest;

/// A download that stands still for this long is ended, since it holds up other reports.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(in crate::web) async fn csv(request: PageRequest) -> PageResult<impl IntoResponse> {
    let choice = Choice::of(&request)?;
    let permit = request.portal.reports.clone().acquire_owned().await;
    let query = choice.query(&[Dimension::Subscription, Dimension::Product, Dimension::Api]);
    let (table, report) = (Table::new(TableFormat::Csv, &query), choice.meter.report(query).await?);
    let (sender, receiver) = mpsc::channel(1);
    let writing = tokio::spawn(async move {
        let _permit = permit;
        write(table, report, sender).await
    });
    // A file that is cut short ends with an error, so that nobody bills by it.
    let pieces = futures::stream::unfold(Some((receiver, writing)), async |state| {
        let (mut receiver, writing) = state?;
        match receiver.recv().await {
            Some(piece) => Some((Ok(piece), Some((receiver, writing)))),
            None => {
                writing.await.ok().flatten().is_none().then_some((Err("it is cut short"), None))
            }
        }
    });
    let disposition = format!("attachment; filename=\"{}\"", choice.file_name());
    let headers =
        [(CONTENT_TYPE, "text/csv; charset=utf-8".into()), (CONTENT_DISPOSITION, disposition)];
    Ok((headers, Body::from_stream(pieces)))
}

/// `None` unless all is written.
async fn write(mut table: Table, mut report: Report, to: mpsc::Sender<Vec<u8>>) -> Option<()> {
    let send = async |piece| to.send_timeout(piece, STALL_TIMEOUT).await.ok();
    send(table.start()).await?;
    let log = |error: &_| tracing::warn!("{error}");
    while let Some(rows) = report.next_run().await.inspect_err(log).ok()? {
        send(table.rows(&rows)).await?;
    }
    Some(())
}

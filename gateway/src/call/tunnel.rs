use std::rc::Rc;
use std::time::Instant;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::{Client, Permit};
use crate::telemetry::Record;

/// Copies a WebSocket's bytes both ways, for as long as its permit holds and something moves.
pub(super) async fn carry(
    front: OnUpgrade,
    back: OnUpgrade,
    permit: Permit,
    mut record: Record,
    client: Rc<Client>,
) {
    let Ok((front, back)) = tokio::try_join!(front, back) else { return };
    let (mut front, mut back) = (TokioIo::new(front), TokioIo::new(back));
    let mut copying = std::pin::pin!(tokio::io::copy_bidirectional(&mut front, &mut back));
    let mut last_move = Instant::now();
    loop {
        if let Ok(copied) = tokio::time::timeout(Permit::RECHECK, &mut copying).await {
            return record.sent(copied.map_or(0, |(_, to_client)| to_client as usize));
        }
        if let Err(refusal) = permit.check() {
            return record.cut_short(refusal.reason());
        }
        if client.activity.take_moved() {
            last_move = Instant::now();
        } else if last_move.elapsed() >= client.worker.shared.options.limits.stream_idle_timeout {
            return record.cut_short("idle");
        }
    }
}

//! The words of each email. They are made from names, comments and counts, and never from a Secret.

use super::due::Event;
use crate::decisions::ApprovalState;
use crate::directory::Directory;
use crate::format;
use crate::limits::QuotaUsage;
use crate::smtp::Letter;
use crate::text::one_line;

/// What the emails about one subscription are made from.
pub(super) struct LetterContext<'a> {
    pub directory: &'a Directory,
    pub state: &'a ApprovalState,
    /// The quota, for [`Event::QuotaUsed`].
    pub quota: Option<&'a QuotaUsage>,
    pub portal_title: &'a str,
    pub portal_url: &'a str,
}

impl LetterContext<'_> {
    /// `None` if the subscription has no address.
    pub(super) fn letter(&self, event: Event) -> Option<Letter> {
        let summary = &self.state.summary;
        let (subject, detail) = self.words(event);
        let mut paragraphs = vec![format!("{subject}."), detail];
        if !matches!(event, Event::Expiring(_) | Event::QuotaUsed(..) | Event::BanLifted) {
            let decision = self.state.current_decision();
            // After `kubectl` has lifted a suspension, the comment is that of the first approval.
            let decision = decision.filter(|d| event != Event::Resumed || d.approval.is_none());
            let comment = decision.map(|d| one_line(d.comment, 2048)).filter(|c| !c.is_empty());
            paragraphs.extend(comment.map(|comment| format!("The publisher's comment: {comment}")));
        }
        paragraphs.push(format!("{}subscriptions/{}", self.portal_url, summary.name.name()));
        paragraphs.push(format!("-- \n{}\n", self.portal_title));
        Some(Letter {
            to: summary.address.as_deref()?.into(),
            subject,
            text: paragraphs.join("\n\n"),
        })
    }

    /// The subject, and what follows from it.
    fn words(&self, event: Event) -> (String, String) {
        let summary = &self.state.summary;
        let product = self.directory.catalogue.products.get(&summary.product);
        let product = one_line(product.map_or(summary.product.name(), |p| p.title()), 80);
        let it = format!("\"{}\" to {product}", one_line(summary.title(), 80));
        let is =
            |what: &str, detail: &str| (format!("Your subscription {it} {what}"), detail.into());
        match event {
            Event::Approved => is("is approved", "Its keys work now. You find them on its page."),
            Event::Rejected => is("is rejected", "It gives no access."),
            Event::Suspended => is("is suspended", "Its keys are refused until it is resumed."),
            Event::Resumed => is("is resumed", "Its keys work again."),
            Event::BanLifted => {
                is("is active", "The publisher has lifted the ban, and its keys work.")
            }
            Event::Expiring(end) => is(
                &format!("expires on {}", format::date_time(end)),
                "Its keys stop working then. Ask the publisher if you need them for longer.",
            ),
            Event::Banned => {
                let ended =
                    ApprovalState::of_owner(self.directory, &summary.owner, &summary.product);
                let titles =
                    ended.map(|state| format!("\n- {}", one_line(state.summary.title(), 100)));
                let who = match summary.owner.strip_prefix("group:") {
                    Some(group) => format!("Your group {} is", one_line(group, 80)),
                    None => "You are".into(),
                };
                let detail = "No new subscription is accepted, and these give no access:";
                (
                    format!("{who} banned from {product}"),
                    format!("{detail}{}", String::from_iter(titles)),
                )
            }
            Event::QuotaUsed(percent, renews_at) => {
                let quota = self.quota.map_or("", |quota| &quota.description);
                let renewal = renews_at.map_or("It does not renew".into(), |time| {
                    format!("It renews on {}", format::date_time(time))
                });
                let (what, effect) = match percent {
                    100 => {
                        ("has used up a quota".into(), "Calls that count against it are refused.")
                    }
                    _ => (
                        format!("has used {percent}% of a quota"),
                        "Once it is used up, calls are refused.",
                    ),
                };
                is(&what, &format!("The quota is {}. {effect} {renewal}.", one_line(quota, 400)))
            }
        }
    }
}

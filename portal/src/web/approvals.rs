//! The approvers' page: their Products' requests, subscribers and bans. It never reads a key.

use std::collections::BTreeMap;

use axum::Form;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::Decision;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::page::{Outcome, Page, Problem};
use super::parts::{self, Paged, Search};
use super::visit::{Fields, Visit, field, link};
use super::words;
use crate::directory::{Directory, Ruling, Standing, Summary};
use crate::visitor::{Visitor, one_line};
use crate::writes::Verdict;

const PAGE: usize = 15;
const LONGEST_COMMENT: usize = 500;
const VERDICTS: [(Verdict, &str, &str); 5] = [
    (Verdict::Approve, "approve", "Approve"),
    (Verdict::Resume, "resume", "Resume"),
    (Verdict::Suspend, "suspend", "Suspend"),
    (Verdict::Reject, "reject", "Reject"),
    (Verdict::Ban, "ban", "Ban owner"),
];

fn approves(directory: &Directory, visitor: &Visitor, product: &Name) -> bool {
    directory
        .catalogue
        .products
        .get(product)
        .is_some_and(|product| visitor.approves(&product.portal))
}

pub(super) async fn show(visit: Visit) -> Outcome {
    let (visitor, directory, search) =
        (visit.signed_in()?, visit.portal.directory.read(), Search::of(&visit));
    let products: BTreeMap<_, _> =
        directory.catalogue.approved_by(visitor).map(|p| (&p.name, p.title())).collect();
    if products.is_empty() {
        return Err(Problem::NotFound);
    }
    let finds = |parts: &[&str]| search.finds(|| parts.join(" ").to_lowercase());
    let [waiting, others] = [("requests", true), ("page", false)].map(|(field, is_waiting)| {
        let all =
            products.keys().flat_map(|product| directory.subscriptions.to(product, is_waiting));
        let found = all.filter(|s| {
            finds(&[s.name.name(), &s.display_name, &s.requester, &s.owner, products[&s.product]])
        });
        Paged::new(&visit, field, PAGE, found)
    });
    let bans = products.keys().flat_map(|product| directory.rulings.bans(product));
    let bans = bans.filter(|ban| {
        let owner = ban.owner().unwrap_or_default();
        others.items.iter().any(|shown| shown.owner == owner)
            || finds(&[&ban.requester, owner, products[&ban.product]])
    });
    let bans = Paged::new(&visit, "bans", PAGE, bans);
    let decided =
        directory.subscriptions.get(&Name::new(&visit.portal.namespace, &visit.query("decided")));
    let content = html! {
        .spread {
            h1 { "Approvals" }
            (parts::search(&visit, "Person or product"))
        }
        @if let Some(summary) = decided.filter(|summary| products.contains_key(&summary.product)) {
            @if is_enforced(&directory, summary) {
                p.note role="status" {
                    (who(&summary.requester, &summary.owner)) ": the subscription "
                    strong { (summary.title()) } " is now " (parts::badge(summary))
                }
            } @else {
                p.note.waiting role="status" {
                    "Your decision on " strong { (summary.title()) }
                    " is saved, but is not in effect everywhere yet. Reload to check."
                }
            }
        }
        @for (page, heading, none) in [
            (&waiting, "Waiting requests", "No request is waiting"),
            (&others, "Subscribers", "No subscribers yet"),
        ] {
            h2 { (heading) }
            @if page.items.is_empty() {
                (parts::empty(if search.is_empty() { none } else { "Nothing matches" }, html! {}))
            } @else {
                ul.rows { @for summary in &page.items { (row(&visit, &directory, summary)) } }
            }
            (page.links(&visit, &heading.to_lowercase()))
        }
        @if !bans.items.is_empty() {
            h2 { "Banned owners" }
            ul.rows { @for ban in &bans.items { (ban_row(&visit, &directory, ban)) } }
            (bans.links(&visit, "bans"))
        }
    };
    Ok(Page::new("Approvals", content))
}

/// An Approval does not change a Subscription's generation, so its status may be settled and yet behind.
fn is_enforced(directory: &Directory, summary: &Summary) -> bool {
    let is_behind =
        match (directory.rulings.strictest(summary).map(|r| r.decision), summary.standing) {
            (Some(Decision::Rejected | Decision::Suspended), Standing::Active) => true,
            (Some(_), Standing::AwaitingApproval) => true,
            (decision, Standing::Rejected) => decision != Some(Decision::Rejected),
            _ => false,
        };
    summary.is_settled && !is_behind
}

/// What would change anything, given what has been said of it.
fn offered(directory: &Directory, summary: &Summary) -> Vec<Verdict> {
    let said = || directory.rulings.covering(summary);
    let is_ours = |ruling: &Ruling| ruling.is_portals && ruling.is_about_one();
    let says = |decision| said().any(|ruling| is_ours(ruling) && ruling.decision == decision);
    let is_barred = said().any(|ruling| !is_ours(ruling) && ruling.decision != Decision::Approved);
    let mut all = match summary.standing {
        _ if is_barred => return Vec::new(),
        _ if says(Decision::Suspended) => vec![Verdict::Resume],
        Standing::Cancelled | Standing::Expired => Vec::new(),
        Standing::AwaitingApproval => vec![Verdict::Approve, Verdict::Reject],
        _ if says(Decision::Rejected) => vec![Verdict::Approve],
        _ => vec![Verdict::Suspend],
    };
    all.extend((!summary.owner.is_empty()).then_some(Verdict::Ban));
    all
}

fn row(visit: &Visit, directory: &Directory, summary: &Summary) -> Markup {
    let (verdicts, ruling) = (offered(directory, summary), directory.rulings.strictest(summary));
    html! {
        li {
            .spread { h3 { (words::shortened(summary.title(), 200)) } (parts::badge(summary)) }
            p.muted.facts {
                strong { (who(&summary.requester, &summary.owner)) }
                span { "Product: " (parts::product(visit, directory, &summary.product)) }
                span { (words::moment(summary.created_at())) }
                code { (summary.name.name()) }
            }
            @if let Some(ruling) = ruling { (said(ruling)) }
            @if !verdicts.is_empty() {
                form.decide method="post" action=(link("/approvals", &[("q", &visit.query("q"))])) {
                    input type="hidden" name="subscription" value=(summary.name.name());
                    // Enter in a one-line field would press the first button.
                    textarea name="comment" rows="1" maxlength=(LONGEST_COMMENT)
                        aria-label="Comment" placeholder="Comment to the subscriber" {}
                    @for (verdict, value, label) in VERDICTS.into_iter().filter(|(verdict, ..)| verdicts.contains(verdict)) {
                        @let grants = matches!(verdict, Verdict::Approve | Verdict::Resume);
                        button.primary[grants].danger[verdict == Verdict::Ban]
                            name="verdict" value=(value) { (label) }
                    }
                }
            }
        }
    }
}

fn who(requester: &str, owner: &str) -> String {
    match (owner.strip_prefix("group:"), &*words::shortened(requester, 400)) {
        (Some(group), "") => format!("Group {group}"),
        (Some(group), requester) => format!("Group {group}, asked by {requester}"),
        (None, "") => owner.strip_prefix("email:").unwrap_or(owner).into(),
        (None, requester) => requester.into(),
    }
}

fn said(ruling: &Ruling) -> Markup {
    html! {
        @if !ruling.comment.is_empty() { blockquote { (words::shortened(&ruling.comment, 600)) } }
        @if !ruling.is_portals && ruling.decision != Decision::Approved {
            p.muted {
                "This comes from the Approval " code { (ruling.name) }
                ", which cannot be changed in the portal."
            }
        }
    }
}

fn ban_row(visit: &Visit, directory: &Directory, ban: &Ruling) -> Markup {
    let owner = ban.owner().unwrap_or_default();
    let theirs =
        directory.subscriptions.owned_by(owner).find(|summary| summary.product == ban.product);
    html! {
        li {
            .spread {
                h3 { (who(theirs.map_or(&ban.requester, |summary| &summary.requester), owner)) }
                @if ban.is_portals {
                    form method="post" action="/approvals" {
                        button.small name="lift" value=(ban.name.name()) { "Lift ban" }
                    }
                }
            }
            p.muted { "Banned from " (parts::product(visit, directory, &ban.product)) }
            (said(ban))
        }
    }
}

pub(super) async fn decide(visit: Visit, Form(form): Form<Fields>) -> Outcome<Redirect> {
    let (visitor, portal) = (visit.signed_in()?, &visit.portal);
    let may = |product: &Name| approves(&portal.directory.read(), visitor, product);
    if let Some(name) = form.get("lift") {
        let ban = portal.directory.read().rulings.get(&Name::new(&portal.namespace, name)).cloned();
        let ban = ban.filter(|ban| {
            ban.owner().is_some() && ban.decision != Decision::Approved && may(&ban.product)
        });
        portal.lift_ban(visitor, &ban.ok_or(Problem::NotFound)?.name).await?;
        return Ok(Redirect::to("/approvals"));
    }
    let summary = portal.subscription(field(&form, "subscription")).await?.summary;
    if !may(&summary.product) {
        return Err(Problem::NotFound);
    }
    let verdict = VERDICTS.into_iter().find(|(_, value, _)| *value == field(&form, "verdict"));
    let verdict =
        verdict.filter(|(verdict, ..)| *verdict != Verdict::Ban || !summary.owner.is_empty());
    let (verdict, ..) = verdict.ok_or_else(Problem::stale_form)?;
    let comment = one_line(&field(&form, "comment").replace("\r\n", " "), usize::MAX);
    if comment.chars().count() > LONGEST_COMMENT {
        let remedy = format!(
            "Nothing was changed. Go back, and shorten it to {LONGEST_COMMENT} characters."
        );
        return Err(Problem::Other(
            StatusCode::UNPROCESSABLE_ENTITY,
            "The comment is too long",
            remedy,
        ));
    }
    portal.decide(visitor, &summary, verdict, &comment).await?;
    Ok(Redirect::to(&link(
        "/approvals",
        &[("q", &visit.query("q")), ("decided", summary.name.name())],
    )))
}

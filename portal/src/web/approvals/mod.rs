//! The approvers' page: the waiting requests, subscribers and bans of their Products. This page
//! never reads a key.

mod decide;
mod rows;
mod view;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use keygate_snapshot::Name;
use maud::{Markup, html};

pub(super) use self::decide::{confirm_ban, confirm_lift, decide};
use self::view::View;
use super::page::{Page, PageError, PageResult};
use super::paging::Paged;
use super::parts;
use super::request::PageRequest;
use super::search::Search;
use crate::decisions::ApprovalState;
use crate::directory::{Directory, DisplayState, SubscriptionSummary};
use crate::format;
use crate::visitor::MissingClaims;

const PAGE_SIZE: usize = 15;

/// The titles of the Products that the visitor approves for.
type Products<'a> = BTreeMap<&'a Name, &'a str>;

pub(super) async fn show(request: PageRequest) -> PageResult {
    let (visitor, portal, view) = (request.signed_in()?, &request.portal, View::of(&request));
    if portal.directory.read().catalogue.approvable_by(visitor).next().is_none() {
        if !visitor.missing.contains(&MissingClaims::Groups) {
            return Err(PageError::NotFound);
        }
        let text = "The sign-in service has not named your groups, so the portal cannot tell whether you approve for a product.";
        return Err(PageError::Other(
            http::StatusCode::FORBIDDEN,
            "Your groups are not known",
            text.into(),
        ));
    }
    // Another replica may have taken the last decision, so this one's directory may not have it yet.
    let last_decided = match view.last_decided() {
        Some(name) => {
            async { portal.approval_state(&portal.subscription(name).await?.summary).await }
                .await
                .ok()
        }
        None => None,
    };

    let directory = portal.directory.read();
    let products: Products =
        directory.catalogue.approvable_by(visitor).map(|p| (&p.name, p.title())).collect();
    let last_decided = last_decided.filter(|state| products.contains_key(&state.summary.product));
    let search = Search::from_query(&request);
    let [waiting, others] =
        [true, false].map(|is_waiting| list(&directory, &products, &view, &search, is_waiting));
    let still_waiting =
        waiting.iter().filter(|s| s.state == DisplayState::AwaitingApproval).count();
    let [waiting, others] = [("requests", waiting), ("page", others)]
        .map(|(field, found)| Paged::new(&request, field, PAGE_SIZE, found.into_iter()));
    let row = |summary: &Arc<SubscriptionSummary>| {
        let listed = ApprovalState::of(&directory, summary);
        let state = last_decided.as_ref().filter(|last| last.summary.name == summary.name);
        rows::subscription(&request, &directory, state.unwrap_or(&listed), &view)
    };
    let is_shown = |state: &ApprovalState| {
        waiting.items.iter().chain(&others.items).any(|shown| shown.name == state.summary.name)
    };
    let bans = products.keys().flat_map(|product| directory.approvals.bans(product));
    let bans = bans.filter(|ban| {
        let (owner, product) = (ban.owner().unwrap_or_default(), products[&ban.product]);
        others.items.iter().any(|shown| shown.owner == owner)
            || search.rank(&[&ban.requester, readable_owner(owner), product], &[owner]).is_some()
    });
    let bans = Paged::new(&request, "bans", PAGE_SIZE, bans);
    let is_filtered = !search.is_empty() || view.state.is_some();
    let content = html! {
        .spread {
            h1 { "Approvals" }
            (search.form(&request, "Person or product", state_filter(view.state)))
        }
        .after-click[view.follows_a_decision()] {
            @if let Some(state) = last_decided.as_ref().filter(|state| !is_shown(state)) {
                (rows::outcome(&directory, state))
            }
            (rows::lifted_ban(&directory, &products, &request.query("lifted")))
            @for (page, count, noun, heading, if_empty, is_waiting) in [
                (&waiting, still_waiting, "request", "Waiting requests", "No request is waiting", true),
                (&others, others.total, "subscription", "Subscribers", "No subscribers yet", false),
            ] {
                @if view.state.is_none_or(|state| (state == DisplayState::AwaitingApproval) == is_waiting) {
                    h2 { (heading) " (" (format::number(count as u64)) ")" }
                    @if page.items.is_empty() {
                        (parts::empty(if is_filtered { "Nothing matches" } else { if_empty }, html! {}))
                    } @else {
                        ul.rows { @for summary in &page.items { (row(summary)) } }
                    }
                    (page.links(&request, noun))
                }
            }
            @if !bans.items.is_empty() {
                h2 { "Banned owners (" (format::number(bans.total as u64)) ")" }
                ul.rows { @for ban in &bans.items { (rows::ban(&request, &directory, ban)) } }
                (bans.links(&request, "ban"))
            }
        }
    };
    Ok(Page::new("Approvals", content))
}

/// The part of an owner that people know: a group's name or an address, and not a person's ID.
fn readable_owner(owner: &str) -> &str {
    match owner.split_once(':') {
        Some(("user", _)) => "",
        Some(("group" | "email", name)) => name,
        _ => owner,
    }
}

/// The waiting requests or the other subscriptions, with the best matches first.
fn list<'a>(
    directory: &'a Directory,
    products: &Products,
    view: &View,
    search: &Search,
    is_waiting: bool,
) -> Vec<&'a Arc<SubscriptionSummary>> {
    let subscriptions = &directory.subscriptions;
    let in_list = products.keys().flat_map(|product| subscriptions.to_product(product, is_waiting));
    let unmoved = in_list.filter(|summary| {
        view.list_of(summary).is_none() && view.state.is_none_or(|state| state == summary.state)
    });
    let kept = view.decided(directory).filter(|summary| {
        products.contains_key(&summary.product) && view.list_of(summary) == Some(is_waiting)
    });
    let ranked = unmoved.chain(kept).filter_map(|s| {
        let names = [&s.requester, readable_owner(&s.owner), s.title(), products[&s.product]];
        Some((search.rank(&names, &[s.name.name(), &s.owner])?, s))
    });
    let mut found: Vec<_> = ranked.collect();
    found.sort_by_key(|(rank, s)| (*rank, &s.product, Reverse(s.created), &s.name));
    found.into_iter().map(|(_, summary)| summary).collect()
}

fn state_filter(chosen: Option<DisplayState>) -> Markup {
    html! {
        select name="state" aria-label="State" {
            option value="" { "Any state" }
            @for state in DisplayState::ALL {
                option value=(format!("{state:?}")) selected[chosen == Some(state)] {
                    (format::state_text(state).0)
                }
            }
        }
    }
}

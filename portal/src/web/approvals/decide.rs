//! An approver's decisions. A ban, and lifting one, affect all of an owner's subscriptions, so each
//! asks for confirmation first.

use std::sync::Arc;

use axum::Form;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::Decision;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::rows::{self, ACTIONS, MAX_COMMENT_CHARS};
use super::view::View;
use crate::decisions::{
    ApprovalState, ApproverAction, CurrentDecision, DecisionRequest, stamp_of, stamp_of_all,
};
use crate::directory::{ApprovalSummary, Directory, DisplayState, SubscriptionSummary};
use crate::format;
use crate::text::one_line;
use crate::web::page::{PageError, PageResult};
use crate::web::parts;
use crate::web::request::{Fields, PageRequest, field};

fn ensure_approver(request: &PageRequest, product: &Name) -> PageResult<()> {
    let (visitor, directory) = (request.signed_in()?, request.portal.directory.read());
    let product = directory.catalogue.products.get(product);
    product.filter(|product| visitor.approves(&product.portal)).map(drop).ok_or(PageError::NotFound)
}

async fn find_subscription(
    request: &PageRequest,
    name: &str,
) -> PageResult<Arc<SubscriptionSummary>> {
    request.signed_in()?;
    let summary = request.portal.subscription(name).await?.summary;
    ensure_approver(request, &summary.product).map(|()| summary)
}

/// Reads a ban from the store. `name` is untrusted, so it has to be in the directory first.
async fn find_ban(request: &PageRequest, name: &str) -> PageResult<ApprovalSummary> {
    let (visitor, portal) = (request.signed_in()?, &request.portal);
    let (listed, is_approver) = {
        let directory = portal.directory.read();
        let listed = directory.approvals.get(&Name::new(&portal.namespace, name)).cloned();
        (listed, directory.catalogue.approvable_by(visitor).next().is_some())
    };
    let stored = match listed {
        Some(listed) => portal.approval(&listed.name).await?,
        None => None,
    };
    match stored.filter(ApprovalSummary::is_ban) {
        Some(ban) => ensure_approver(request, &ban.product).map(|()| ban),
        None if is_approver => {
            Err(refusal(request, "There is no such ban. It may have been lifted already."))
        }
        None => Err(PageError::NotFound),
    }
}

fn refusal(request: &PageRequest, why: &str) -> PageError {
    PageError::Other(StatusCode::CONFLICT, "Your decision was not saved", why.into())
        .with_link("Back to approvals", View::of(request).link("/approvals", &[]))
}

fn decided_meanwhile(request: &PageRequest, what: &str, decision: &CurrentDecision) -> PageError {
    let comment = match decision.comment {
        "" => String::new(),
        comment => format!(", with the comment \"{comment}\""),
    };
    let decided = rows::who_decided(decision);
    refusal(request, &format!("{what} has changed since your page was shown. {decided}{comment}."))
}

fn stale_decision(request: &PageRequest, state: &ApprovalState) -> PageError {
    let title = format!("\"{}\"", state.summary.title());
    let has_ended = matches!(state.summary.state, DisplayState::Cancelled | DisplayState::Expired);
    match state
        .current_decision()
        .filter(|decision| !has_ended || decision.action == ApproverAction::Ban)
    {
        Some(decision) => decided_meanwhile(request, &title, &decision),
        None => {
            let now = format::state_text(state.summary.state).0;
            refusal(
                request,
                &format!("{title} has changed since your page was shown. Its state is {now}."),
            )
        }
    }
}

pub(in crate::web) async fn decide(
    request: PageRequest,
    Form(form): Form<Fields>,
) -> PageResult<Redirect> {
    let (visitor, view) = (request.signed_in()?, View::of(&request));
    if let Some(name) = form.get("lift") {
        return lift(&request, name, &form).await;
    }
    let summary = find_subscription(&request, field(&form, "subscription")).await?;
    let action = ACTIONS.into_iter().find(|(_, value, _)| *value == field(&form, "verdict"));
    let (action, ..) = action.ok_or_else(PageError::stale_form)?;
    let comment = one_line(&field(&form, "comment").replace("\r\n", " "), usize::MAX);
    if comment.chars().count() > MAX_COMMENT_CHARS {
        let advice = format!(
            "Nothing was changed. Go back, and shorten it to {MAX_COMMENT_CHARS} characters."
        );
        return Err(PageError::Other(
            StatusCode::UNPROCESSABLE_ENTITY,
            "The comment is too long",
            advice,
        ));
    }
    if action == ApproverAction::Ban {
        let directory = request.portal.directory.read();
        let stamp = stamp_of_all(&of_owner(&directory, &summary.owner, &summary.product));
        let has_changed = form.get("ends").is_some_and(|named| *named != stamp);
        if has_changed || !form.contains_key("confirmed") {
            let changed = if has_changed { "yes" } else { "" };
            let fields = [
                ("subscription", summary.name.name()),
                ("comment", &comment),
                ("changed", changed),
            ];
            return Ok(Redirect::to(&view.link("/approvals/ban", &fields)));
        }
    }
    let decision = DecisionRequest { action, comment: &comment, seen: field(&form, "seen") };
    let decided = request.portal.decide(visitor, &summary, decision).await?;
    decided.map_err(|state| stale_decision(&request, &state))?;
    let view = view.after_deciding(&summary, !field(&form, "waiting").is_empty());
    Ok(Redirect::to(&view.link("/approvals", &[])))
}

async fn lift(request: &PageRequest, name: &str, form: &Fields) -> PageResult<Redirect> {
    let (ban, view) = (find_ban(request, name).await?, View::of(request));
    if field(form, "seen") != stamp_of(&ban) {
        return Err(decided_meanwhile(request, "The ban", &CurrentDecision::of(&ban)));
    }
    if !form.contains_key("confirmed") {
        return Ok(Redirect::to(&view.link("/approvals/lift", &[("ban", name)])));
    }
    request.portal.lift_ban(request.signed_in()?, &ban).await?;
    let lifted = format!("{} {}", ban.product, ban.owner().unwrap_or_default());
    Ok(Redirect::to(&view.link("/approvals", &[("lifted", &lifted)])))
}

/// All of an owner's subscriptions to a Product that have not ended for good.
fn of_owner(directory: &Directory, owner: &str, product: &Name) -> Vec<ApprovalState> {
    ApprovalState::of_owner(directory, owner, product).collect()
}

fn listed(all: &[ApprovalState], note: impl Fn(&ApprovalState) -> Markup) -> Markup {
    html! {
        @if all.is_empty() { p.muted { "They have none at present." } }
        @else { ul { @for state in all { li { (parts::name(state.summary.title())) (note(state)) } } } }
    }
}

fn after_lifting(state: &ApprovalState, needs_approval: bool) -> &'static str {
    let others = state.approvals.iter().filter(|approval| !approval.is_ban());
    match others.map(|approval| approval.decision).max() {
        Some(Decision::Rejected) => "stays rejected",
        Some(Decision::Suspended) => "stays suspended",
        None if needs_approval => "waits for approval",
        None | Some(Decision::Approved) => "its keys can work again",
    }
}

pub(in crate::web) async fn confirm_ban(request: PageRequest) -> PageResult {
    let summary = find_subscription(&request, &request.query("subscription")).await?;
    let state = request.portal.approval_state(&summary).await?;
    if !state.available_actions().contains(&ApproverAction::Ban) {
        return Err(stale_decision(&request, &state));
    }
    let (directory, view) = (request.portal.directory.read(), View::of(&request));
    let comment = one_line(&request.query("comment"), MAX_COMMENT_CHARS);
    let ended = of_owner(&directory, &summary.owner, &summary.product);
    let is_group = summary.owner.starts_with("group:");
    let explanation = html! {
        @if !request.query("changed").is_empty() {
            p.note.bad role="alert" { "The ban was not saved, since their subscriptions have changed. Look them over again." }
        }
        p {
            "This bans " strong { bdi { (rows::requester_label(if is_group { "" } else { &summary.requester }, &summary.owner)) } }
            " from " (parts::product(&request, &directory, &summary.product))
            ". They cannot subscribe to it again, and all their subscriptions to it stop working at once:"
        }
        (listed(&ended, |state| html! { " " (parts::badge(&state.summary)) }))
        @if is_group {
            p.note.waiting { "The owner is a group, so everyone in it loses these keys." }
        }
        @if !comment.is_empty() { p.muted { "They will see your comment:" } blockquote dir="auto" { (comment) } }
    };
    let waiting = if summary.state == DisplayState::AwaitingApproval { "yes" } else { "" };
    let fields = [
        ("subscription", summary.name.name()),
        ("verdict", "ban"),
        ("comment", &comment),
        ("waiting", waiting),
        ("ends", &stamp_of_all(&ended)),
        ("confirmed", "yes"),
    ];
    let list = rows::decision_link(&view, &summary.name);
    Ok(parts::confirmation("Ban this owner?", explanation, (&list, &fields), &list))
}

pub(in crate::web) async fn confirm_lift(request: PageRequest) -> PageResult {
    let ban = find_ban(&request, &request.query("ban")).await?;
    let directory = request.portal.directory.read();
    let owned = of_owner(&directory, ban.owner().unwrap_or_default(), &ban.product);
    let product = directory.catalogue.products.get(&ban.product);
    let needs_approval = product.is_some_and(|product| product.spec.approval_required);
    let explanation = html! {
        p {
            strong { bdi { (rows::banned_label(&directory, &ban)) } } " can then subscribe to "
            (parts::product(&request, &directory, &ban.product))
            " again. This is what becomes of their subscriptions:"
        }
        (listed(&owned, |state| html! { ": " (after_lifting(state, needs_approval)) }))
        p.muted { (rows::who_decided(&CurrentDecision::of(&ban))) "." }
    };
    let (list, seen) = (View::of(&request).link("/approvals", &[]), stamp_of(&ban));
    let fields = [("lift", ban.name.name()), ("seen", &seen), ("confirmed", "yes")];
    Ok(parts::confirmation("Lift this ban?", explanation, (&list, &fields), &list))
}

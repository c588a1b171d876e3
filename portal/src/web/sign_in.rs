//! Signing in and out: through the OpenID provider, or under `dev` with a form.

use std::time::Duration;

use axum::Form;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::StatusCode;
use maud::html;

use super::cookies::{self, SetCookie};
use super::page::{Page, PageError, PageResult};
use super::request::{Fields, PageRequest, field, link};
use crate::openid::SignInAttempt;
use crate::text::one_line;
use crate::visitor::{MissingClaims, Visitor};

const ATTEMPT_LIFETIME: Duration = Duration::from_secs(900);
const SESSION_LIFETIME: Duration = Duration::from_secs(3600);
const SIGNED_OUT_LIFETIME: Duration = Duration::from_secs(90 * 86_400);
/// The room for the cookies of earlier sign-ins that are still under way. Proxies refuse a `Cookie`
/// header of 8 KiB.
const MAX_ATTEMPTS_BYTES: usize = 2560;

/// Returns `target` if it is a path on the portal, and otherwise `/`. Browsers read `//host` and
/// `/\host` as another host, and skip tabs and line breaks.
fn safe_return_path(target: &str) -> &str {
    let is_plain =
        target.len() <= 1024 && target.bytes().all(|b| b.is_ascii_graphic() && b != b'\\');
    let path = target.split('?').next().unwrap_or_default();
    let is_local = path.starts_with('/') && !path.contains("//") && !path.starts_with("/sign-");
    if is_plain && is_local { target } else { "/" }
}

fn provider_error(request: &PageRequest, error: &str, return_to: &str) -> PageError {
    tracing::warn!(error, "cannot sign a visitor in with the OpenID provider");
    let advice = format!(
        "The sign-in service did not answer as it should. Try again, or ask {}, whose log says why.",
        request.portal.administrator()
    );
    PageError::Other(StatusCode::BAD_GATEWAY, "Signing in failed", advice)
        .with_link("Try again", link("/sign-in", &[("return", return_to)]))
}

/// Each sign-in has a cookie of its own, so that sign-ins in several tabs all work.
pub(super) async fn begin(request: PageRequest) -> PageResult<Response> {
    let return_to = safe_return_path(&request.query("return")).to_owned();
    let Some(provider) = &request.portal.provider else {
        return Ok(form(&return_to, false).into_response());
    };
    let must_ask = request.has_signed_out() || request.query("account") == "other";
    let begun = provider.begin(return_to.clone(), must_ask).await;
    let (url, attempt) = begun.map_err(|error| provider_error(&request, &error, &return_to))?;
    let name = format!("{}-{}", cookies::SIGN_IN, &attempt.state[..8]);
    let mut changes = vec![request.cookies.set(&name, &attempt, ATTEMPT_LIFETIME)];
    changes.extend(remove_attempts(&request, MAX_ATTEMPTS_BYTES));
    Ok((AppendHeaders(changes), Redirect::to(url.as_str())).into_response())
}

/// Removes the cookies of the sign-ins that are under way, except the newest that fit in `room` bytes.
fn remove_attempts(request: &PageRequest, room: usize) -> Vec<SetCookie> {
    let mut attempts = request.cookies.starting_with::<SignInAttempt>(cookies::SIGN_IN);
    attempts.sort_by_key(|(_, attempt, _)| std::cmp::Reverse(attempt.started));
    let mut used = 0;
    let surplus = attempts.into_iter().filter(|(_, _, bytes)| {
        used += bytes;
        used > room
    });
    surplus.map(|(name, ..)| request.cookies.remove(name)).collect()
}

pub(super) async fn callback(request: PageRequest) -> PageResult<Response> {
    let provider = request.portal.provider.as_ref().ok_or(PageError::NotFound)?;
    let mut attempts = request.cookies.starting_with::<SignInAttempt>(cookies::SIGN_IN).into_iter();
    let state = request.query("state");
    let Some((cookie, attempt, _)) = attempts.find(|(_, attempt, _)| attempt.state == state) else {
        // The Back button leads here.
        if request.visitor.is_some() {
            return Ok(Redirect::to("/").into_response());
        }
        let advice = "That sign-in took too long, or began in another browser. Start again.";
        return Err(PageError::Other(
            StatusCode::BAD_REQUEST,
            "You were not signed in",
            advice.into(),
        ));
    };
    let (return_to, finished) = (&attempt.return_to, [request.cookies.remove(cookie)]);
    if !request.query("error").is_empty() {
        return Ok((AppendHeaders(finished), provider_refusal(&request, return_to)).into_response());
    }
    let identified = provider.finish(&attempt, &request.query("code")).await;
    let (visitor, groups) =
        identified.map_err(|error| provider_error(&request, &error, return_to))?;
    log_missing_claims(&request, &visitor);
    if let Err(error) = request.portal.link_owner(&visitor).await {
        tracing::warn!(user = visitor.id, %error, "cannot link an owner; their next sign-in tries again");
    }
    Ok((start_session(&request, visitor, groups), AppendHeaders(finished), Redirect::to(return_to))
        .into_response())
}

fn provider_refusal(request: &PageRequest, return_to: &str) -> PageError {
    let [error, description] = [("error", 100), ("error_description", 600)]
        .map(|(field, chars)| one_line(&request.query(field), chars));
    tracing::warn!(error, description, "the OpenID provider has refused a sign-in");
    let reason = if description.is_empty() { error } else { format!("{description} ({error})") };
    let text = format!(
        "The sign-in service answered: {reason}. If you should have access, ask {}.",
        request.portal.administrator()
    );
    PageError::Other(StatusCode::FORBIDDEN, "You were not signed in", text).with_link(
        "Try another account",
        link("/sign-in", &[("account", "other"), ("return", return_to)]),
    )
}

/// Gives the administrator the remedy for what the visitor's pages say is missing.
fn log_missing_claims(request: &PageRequest, visitor: &Visitor) {
    let (user, who, portal) = (&visitor.id, &visitor.name, &request.portal);
    if visitor.missing.contains(&MissingClaims::Groups) {
        tracing::warn!(
            user,
            who,
            "a visitor is in too many groups for a token, and so has none here; in Entra's token \
             configuration choose \"Groups assigned to the application\", or use app roles with \
             --oidc-groups-claim=roles"
        );
    }
    if visitor.email.is_none() && portal.needs_verified_emails() {
        tracing::warn!(
            user,
            who,
            "a visitor has no verified address, and so gets no email and no email: owner's \
             subscriptions; in Entra add the optional claims email and xms_edov to the ID token, or \
             set --oidc-trust-email if nobody can choose their own address at your provider"
        );
    }
}

pub(super) async fn with_form(
    request: PageRequest,
    Form(fields): Form<Fields>,
) -> PageResult<Response> {
    if request.portal.provider.is_some() {
        return Err(PageError::NotFound);
    }
    let (user, return_to) =
        (one_line(field(&fields, "user"), 254), safe_return_path(field(&fields, "return")));
    if user.is_empty() {
        return Ok(form(return_to, true)
            .with_status(StatusCode::UNPROCESSABLE_ENTITY)
            .into_response());
    }
    let groups = field(&fields, "groups").split(',').map(str::trim).filter(|g| !g.is_empty());
    let visitor = Visitor::new("dev", &user, &user, Some(&user));
    let session = start_session(&request, visitor, groups.map(Into::into).collect());
    Ok((session, Redirect::to(return_to)).into_response())
}

fn start_session(
    request: &PageRequest,
    visitor: Visitor,
    groups: Vec<String>,
) -> AppendHeaders<Vec<SetCookie>> {
    let (directory, group_count) = (request.portal.directory.read(), groups.len());
    let visitor = visitor.with_groups(groups, |group| directory.group_priority(group));
    tracing::info!(
        user = visitor.id,
        who = visitor.name,
        email = visitor.email,
        groups = group_count,
        "signed in"
    );
    let mut changes = vec![request.cookies.set(cookies::SESSION, &visitor, SESSION_LIFETIME)];
    changes.extend(request.has_signed_out().then(|| request.cookies.remove(cookies::SIGNED_OUT)));
    AppendHeaders(changes)
}

/// The visitor stays signed in at the provider, so a cookie makes the next sign-in ask who they are.
pub(super) async fn sign_out(request: PageRequest) -> impl IntoResponse {
    let mut changes = remove_attempts(&request, 0);
    changes.push(request.cookies.remove(cookies::SESSION));
    changes.push(request.cookies.set(cookies::SIGNED_OUT, &(), SIGNED_OUT_LIFETIME));
    (AppendHeaders(changes), Redirect::to("/"))
}

fn form(return_to: &str, lacks_user: bool) -> Page {
    let content = html! {
        .panel.narrow {
            h1 { "Sign in" }
            p.muted {
                "Be anyone you like. In a cluster, your OpenID provider takes the place of this \
                 form."
            }
            @if lacks_user { p.note.bad role="alert" { "Fill in a user." } }
            form.stack method="post" action="/sign-in" {
                input type="hidden" name="return" value=(return_to);
                label {
                    "User"
                    input name="user" required autocomplete="username"
                        placeholder="A name or an email address";
                }
                label {
                    "Groups " span.hint { "optional, separated by commas" }
                    input name="groups" placeholder="api-owners, mobile-team";
                }
                button.primary.wide { "Sign in" }
            }
        }
    };
    Page::new("Sign in", content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signing_in_redirects_only_to_the_portal() {
        assert_eq!(
            safe_return_path("/apis/a/b?operation=2&q=http://c"),
            "/apis/a/b?operation=2&q=http://c"
        );
        for target in [
            "",
            "https://a",
            "//a",
            "/\\a",
            "/\t/a",
            "/.//a",
            "a",
            "/a\r\nb: c",
            "/sign-in",
            "javascript:a",
        ] {
            assert_eq!(safe_return_path(target), "/", "{target:?}");
        }
    }
}

//! Signing in and out: through the OpenID provider, or under `dev` with a form.

use std::time::Duration;

use axum::Form;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::{HeaderMap, StatusCode};
use maud::html;

use super::page::{Outcome, Page, Problem};
use super::visit::{Fields, SESSION, Visit, field};
use crate::openid::Attempt;
use crate::visitor::{Visitor, one_line};

const ATTEMPT: &str = "keygate-sign-in";
const ATTEMPT_LIFETIME: Duration = Duration::from_secs(900);
const SESSION_LIFETIME: Duration = Duration::from_secs(3600);

/// Browsers read `//host` and `/\host` as another host, and skip tabs and line breaks.
fn own_path(asked: &str) -> &str {
    let is_plain = asked.len() <= 1024 && asked.bytes().all(|b| b.is_ascii_graphic() && b != b'\\');
    let path = asked.split('?').next().unwrap_or_default();
    let is_own = path.starts_with('/') && !path.contains("//") && !path.starts_with("/sign-");
    if is_plain && is_own { asked } else { "/" }
}

fn failed(error: &str) -> Problem {
    tracing::warn!(error, "cannot sign a visitor in with the OpenID provider");
    let remedy = "The sign-in service did not answer as it should. Try again, or ask the portal's administrator, whose log says why.";
    Problem::Other(StatusCode::BAD_GATEWAY, "Signing in failed", remedy.into())
}

pub(super) async fn begin(visit: Visit) -> Outcome<Response> {
    let return_to = own_path(&visit.query("return")).to_owned();
    let Some(provider) = &visit.portal.provider else {
        return Ok(form(&return_to, false).into_response());
    };
    let (url, attempt) = provider.begin(return_to).await.map_err(|error| failed(&error))?;
    Ok(([visit.set_cookie(ATTEMPT, &attempt, ATTEMPT_LIFETIME)], Redirect::to(url.as_str()))
        .into_response())
}

pub(super) async fn callback(visit: Visit, headers: HeaderMap) -> Outcome<Response> {
    let provider = visit.portal.provider.as_ref().ok_or(Problem::NotFound)?;
    let attempt =
        visit.cookie::<Attempt>(&headers, ATTEMPT).filter(|a| a.state == visit.query("state"));
    let refusal =
        |status, text: String| Err(Problem::Other(status, "You were not signed in", text));
    match (attempt, one_line(&visit.query("error"), 100)) {
        // The Back button leads here, as does a second tab.
        (None, _) if visit.visitor.is_some() => Ok(Redirect::to("/").into_response()),
        (None, _) => refusal(
            StatusCode::BAD_REQUEST,
            "That sign-in took too long, or began in another browser. Start again.".into(),
        ),
        (Some(_), error) if !error.is_empty() => {
            refusal(StatusCode::FORBIDDEN, format!("The sign-in service answered: {error}"))
        }
        (Some(attempt), _) => {
            let finished = provider.finish(&attempt, &visit.query("code")).await;
            let (visitor, groups) = finished.map_err(|error| failed(&error))?;
            Ok(welcome(&visit, visitor, groups, &attempt.return_to))
        }
    }
}

pub(super) async fn with_form(visit: Visit, Form(fields): Form<Fields>) -> Outcome<Response> {
    if visit.portal.provider.is_some() {
        return Err(Problem::NotFound);
    }
    let (user, return_to) =
        (one_line(field(&fields, "user"), 254), own_path(field(&fields, "return")));
    if user.is_empty() {
        return Ok(form(return_to, true)
            .with_status(StatusCode::UNPROCESSABLE_ENTITY)
            .into_response());
    }
    let groups = field(&fields, "groups").split(',').map(|group| group.trim().into()).collect();
    Ok(welcome(&visit, Visitor::new("dev", &user, &user, Some(&user)), groups, return_to))
}

fn welcome(visit: &Visit, visitor: Visitor, groups: Vec<String>, return_to: &str) -> Response {
    let (directory, of) = (visit.portal.directory.read(), groups.len());
    let visitor = visitor.in_groups(groups, |group| directory.rank_of(group));
    tracing::info!(
        user = visitor.id,
        who = visitor.name,
        email = visitor.email,
        groups = of,
        "signed in"
    );
    let cookies = [visit.set_cookie(SESSION, &visitor, SESSION_LIFETIME)].into_iter();
    let spent =
        visit.portal.provider.as_ref().map(|_| visit.set_cookie(ATTEMPT, &(), Duration::ZERO));
    (AppendHeaders(cookies.chain(spent)), Redirect::to(return_to)).into_response()
}

pub(super) async fn sign_out(visit: Visit) -> impl IntoResponse {
    ([visit.set_cookie(SESSION, &(), Duration::ZERO)], Redirect::to("/"))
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
    fn signing_in_leads_back_only_to_the_portal() {
        assert_eq!(
            own_path("/apis/a/b?operation=2&q=http://c"),
            "/apis/a/b?operation=2&q=http://c"
        );
        for asked in [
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
            assert_eq!(own_path(asked), "/", "{asked:?}");
        }
    }
}

//! Signing in and out: through the OpenID provider, or under `dev` with a form.

use std::time::Duration;

use axum::Form;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use http::{HeaderMap, StatusCode};
use maud::html;

use super::page::{Page, PageError, PageResult};
use super::request::{Fields, PageRequest, SESSION_COOKIE, field};
use crate::openid::SignInAttempt;
use crate::visitor::{Visitor, one_line};

const ATTEMPT_COOKIE: &str = "keygate-sign-in";
const ATTEMPT_LIFETIME: Duration = Duration::from_secs(900);
const SESSION_LIFETIME: Duration = Duration::from_secs(3600);

/// Returns `target` if it is a path on the portal, and otherwise `/`. Browsers read `//host` and
/// `/\host` as another host, and skip tabs and line breaks.
fn safe_return_path(target: &str) -> &str {
    let is_plain =
        target.len() <= 1024 && target.bytes().all(|b| b.is_ascii_graphic() && b != b'\\');
    let path = target.split('?').next().unwrap_or_default();
    let is_local = path.starts_with('/') && !path.contains("//") && !path.starts_with("/sign-");
    if is_plain && is_local { target } else { "/" }
}

fn provider_error(error: &str) -> PageError {
    tracing::warn!(error, "cannot sign a visitor in with the OpenID provider");
    let advice = "The sign-in service did not answer as it should. Try again, or ask the portal's administrator, whose log says why.";
    PageError::Other(StatusCode::BAD_GATEWAY, "Signing in failed", advice.into())
}

pub(super) async fn begin(request: PageRequest) -> PageResult<Response> {
    let return_to = safe_return_path(&request.query("return")).to_owned();
    let Some(provider) = &request.portal.provider else {
        return Ok(form(&return_to, false).into_response());
    };
    let (url, attempt) = provider.begin(return_to).await.map_err(|error| provider_error(&error))?;
    Ok((
        [request.set_cookie(ATTEMPT_COOKIE, &attempt, ATTEMPT_LIFETIME)],
        Redirect::to(url.as_str()),
    )
        .into_response())
}

pub(super) async fn callback(request: PageRequest, headers: HeaderMap) -> PageResult<Response> {
    let provider = request.portal.provider.as_ref().ok_or(PageError::NotFound)?;
    let attempt = request
        .cookie::<SignInAttempt>(&headers, ATTEMPT_COOKIE)
        .filter(|a| a.state == request.query("state"));
    let refusal =
        |status, text: String| Err(PageError::Other(status, "You were not signed in", text));
    match (attempt, one_line(&request.query("error"), 100)) {
        // The Back button and a second tab both lead to this case.
        (None, _) if request.visitor.is_some() => Ok(Redirect::to("/").into_response()),
        (None, _) => refusal(
            StatusCode::BAD_REQUEST,
            "That sign-in took too long, or began in another browser. Start again.".into(),
        ),
        (Some(_), error) if !error.is_empty() => {
            refusal(StatusCode::FORBIDDEN, format!("The sign-in service answered: {error}"))
        }
        (Some(attempt), _) => {
            let finished = provider.finish(&attempt, &request.query("code")).await;
            let (visitor, groups) = finished.map_err(|error| provider_error(&error))?;
            Ok(start_session(&request, visitor, groups, &attempt.return_to))
        }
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
    let groups = field(&fields, "groups").split(',').map(|group| group.trim().into()).collect();
    Ok(start_session(&request, Visitor::new("dev", &user, &user, Some(&user)), groups, return_to))
}

fn start_session(
    request: &PageRequest,
    visitor: Visitor,
    groups: Vec<String>,
    return_to: &str,
) -> Response {
    let (directory, group_count) = (request.portal.directory.read(), groups.len());
    let visitor = visitor.with_groups(groups, |group| directory.group_priority(group));
    tracing::info!(
        user = visitor.id,
        who = visitor.name,
        email = visitor.email,
        groups = group_count,
        "signed in"
    );
    let cookies = [request.set_cookie(SESSION_COOKIE, &visitor, SESSION_LIFETIME)].into_iter();
    let clear_attempt = request
        .portal
        .provider
        .as_ref()
        .map(|_| request.set_cookie(ATTEMPT_COOKIE, &(), Duration::ZERO));
    (AppendHeaders(cookies.chain(clear_attempt)), Redirect::to(return_to)).into_response()
}

pub(super) async fn sign_out(request: PageRequest) -> impl IntoResponse {
    ([request.set_cookie(SESSION_COOKIE, &(), Duration::ZERO)], Redirect::to("/"))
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

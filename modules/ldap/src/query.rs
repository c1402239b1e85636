//! `%{ldap:ldap:///DN?attribute?scope?filter}`, after RFC 4516.

use std::sync::Arc;

use ldap3::Scope;
use radgate_pipeline::QueryError;
use radgate_pipeline::expansion::Piece;

use crate::connection::result_code::{NO_SUCH_OBJECT, SIZE_LIMIT_EXCEEDED, SUCCESS};
use crate::connection::{Search, describe};
use crate::directory::Directory;
use crate::syntax::{MalformedFilter, SCOPES, checked_filter, join, join_dn};

#[derive(Debug, thiserror::Error)]
enum SyntaxError {
    #[error(
        "a query is written ldap:///DN?attribute?scope?filter, with expansions only in the DN and the filter"
    )]
    Form,
    #[error("the scope must be base, one or sub")]
    Scope,
    #[error(transparent)]
    Filter(#[from] MalformedFilter),
}

/// The first value of the attribute in the first entry that matches, or nothing.
pub(crate) async fn answer(
    directory: &Arc<Directory>,
    query: Vec<Piece>,
) -> Result<Vec<u8>, QueryError> {
    let search = parse(query).map_err(|error| QueryError::Refused(error.to_string()))?;
    let attribute = search.attributes[0].clone();
    let answer = directory
        .search(search)
        .await
        .map_err(|error| QueryError::Unavailable(error.to_string()))?;
    if !matches!(
        answer.result.rc,
        SUCCESS | SIZE_LIMIT_EXCEEDED | NO_SUCH_OBJECT
    ) {
        return Err(QueryError::Refused(describe(&answer.result)));
    }
    let value = answer
        .entries
        .first()
        .and_then(|entry| match attribute.as_str() {
            "dn" => Some(entry.dn.as_bytes()),
            name => entry.value(name),
        });
    Ok(value.unwrap_or_default().to_vec())
}

fn parse(mut query: Vec<Piece>) -> Result<Search, SyntaxError> {
    let first = query
        .first_mut()
        .filter(|first| !first.substituted)
        .ok_or(SyntaxError::Form)?;
    first.text = first
        .text
        .trim_ascii_start()
        .strip_prefix(b"ldap:///")
        .ok_or(SyntaxError::Form)?
        .into();
    let [dn, attribute, scope, filter] = split_fields(query);
    if attribute.is_empty()
        || attribute
            .iter()
            .chain(&scope)
            .any(|piece| piece.substituted)
    {
        return Err(SyntaxError::Form);
    }
    let scope = match join(&scope).as_str() {
        "" => Scope::Base,
        word => {
            SCOPES
                .iter()
                .find(|(name, _)| *name == word)
                .ok_or(SyntaxError::Scope)?
                .1
        }
    };
    Ok(Search {
        base: join_dn(&dn),
        scope,
        filter: if filter.is_empty() {
            "(objectClass=*)".into()
        } else {
            checked_filter(join(&filter))?
        },
        attributes: vec![join(&attribute)],
        limit: 1,
        base_must_exist: false,
    })
}

/// Only the admin's own question marks divide the fields.
fn split_fields(query: Vec<Piece>) -> [Vec<Piece>; 4] {
    let mut fields: [Vec<Piece>; 4] = Default::default();
    let mut current = 0;
    for piece in query {
        if piece.substituted {
            fields[current].push(piece);
            continue;
        }
        let parts = piece
            .text
            .splitn(fields.len() - current, |&octet| octet == b'?');
        for (index, text) in parts.enumerate() {
            current += usize::from(index > 0);
            if !text.is_empty() {
                fields[current].push(Piece {
                    text: text.into(),
                    ..piece
                });
            }
        }
    }
    fields
}

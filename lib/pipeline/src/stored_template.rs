//! Expansions in text that is first seen while a request runs, such as a row of a database.

use std::cell::Cell;
use std::path::Path;

use radgate_source::{Loader, Source};

use crate::build::TypeInfo;
use crate::expansion::Template;
use crate::{Build, Instances, Pipeline, Services};

/// The queries in such text are numbered from here, clear of those of any configuration.
const FIRST_QUERY: u32 = 1 << 31;

/// The first mistake in an expansion.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TemplateError(String);

impl Pipeline {
    /// The text may query only the instances whose type is `queried_type`. Compiling is slow, so
    /// the caller should keep the result.
    pub fn compile_stored(
        &self,
        text: &[u8],
        queried_type: &str,
    ) -> Result<Template, TemplateError> {
        let mut instances = Instances::default();
        for instance in &self.instances {
            let kind = TypeInfo {
                name: instance.kind.name,
                answers_queries: instance.kind.name == queried_type,
                may_find_users: false,
                declares_reply_items: false,
            };
            instances.add(&instance.name, Some(kind));
        }
        let nowhere = Path::new("");
        let loader = Loader::new(nowhere);
        let build = Build {
            loader: &loader,
            dictionary: &self.dictionary,
            instances: &instances,
            services: &Services::default(),
            state_dir: nowhere,
            use_pool: &|_| false,
            site_names: &[],
            queries: Cell::new(FIRST_QUERY),
        };
        let location = Source::new("", nowhere.into(), text.into()).at(0..text.len());
        Template::compile(text, &location, &build).ok_or_else(|| {
            let first = loader.take_diagnostics().into_iter().next();
            TemplateError(first.map(|mistake| mistake.message).unwrap_or_default())
        })
    }
}

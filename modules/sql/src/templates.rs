//! Expansions that are compiled when a request first needs them.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::{Pipeline, TemplateError};

const MAX_TEMPLATES: usize = 1024;

#[derive(Default)]
pub(crate) struct Templates(Mutex<HashMap<Vec<u8>, Arc<Template>>>);

impl Templates {
    /// Whoever can write a row can reach no further than the databases: no other module answers it.
    pub(crate) fn compile(
        &self,
        text: &[u8],
        pipeline: &Pipeline,
    ) -> Result<Arc<Template>, TemplateError> {
        if let Some(template) = self.0.lock().get(text) {
            return Ok(template.clone());
        }
        let template = Arc::new(pipeline.compile_stored(text, "sql")?);
        let mut templates = self.0.lock();
        if templates.len() >= MAX_TEMPLATES {
            templates.clear();
        }
        templates.insert(text.into(), template.clone());
        Ok(template)
    }
}

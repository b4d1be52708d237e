//! Loads the plugins of a catalog, so that one customer's broken file stops no other customer.
//!
//! | A plugin does not load | Result |
//! |---|---|
//! | At a start, and it is bundled | The config is wrong, and is refused. |
//! | At a start, and it is a file | The last good copy runs. Without one the customer is held. |
//! | At a reload that changes the customer's plugin, settings or limits | The reload is refused. |
//! | At any other reload | The customer keeps the plugin that it had. |

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use burstline_wasm::{Plugin, Runtime};
use parking_lot::Mutex;

use super::good_copies::GoodCopies;
use super::loaded_catalog::{ActivePlugin, Codec, LoadResult, LoadedCatalog};
use crate::catalog::{Loader, PluginSource};
use crate::config;
use crate::config::Config;
use crate::system::stage::Stage;

/// Loads the plugins of one catalog at a time. Clones share it.
#[derive(Clone)]
pub struct PluginLoader {
    runtime: Arc<Mutex<Runtime>>,
    copies: Option<GoodCopies>,
}

impl PluginLoader {
    /// `copies` is the folder for the last good copy of each plugin file.
    pub fn new(runtime: Runtime, copies: Option<PathBuf>) -> Self {
        Self { runtime: Arc::new(Mutex::new(runtime)), copies: copies.map(GoodCopies::new) }
    }

    /// Loads every plugin. A plugin that is unchanged from `previous` keeps its health.
    pub fn load(
        &self,
        loaded: &LoadedCatalog,
        previous: Option<&LoadedCatalog>,
    ) -> Result<(), config::Error> {
        // A start may still be loading `previous`.
        previous
            .iter()
            .flat_map(|old| old.codecs())
            .for_each(|(_, codec)| _ = codec.load_result.wait());
        let mut runtime = self.runtime.lock();
        let mut loader = Loader::new(&mut runtime);
        for (name, codec) in loaded.codecs() {
            let before = previous.and_then(|old| old.customer(old.find(name)?).codec.as_ref());
            let before = before.and_then(Codec::active);
            let load_result = match load(&mut loader, &loaded.config, name) {
                Ok(plugin) => {
                    let same = before.filter(|before| before.plugin.behaves_as(&plugin));
                    let health = same.map(|same| same.health.clone()).unwrap_or_default();
                    LoadResult { active: Some(ActivePlugin { plugin, health }), error: None }
                }
                Err(error) if previous.is_some_and(|old| is_unchanged(name, old, loaded)) => {
                    fall_back(name, &error, before.cloned())
                }
                Err(error) => return Err(error),
            };
            codec.load_result.get_or_init(|| load_result);
        }
        self.copies.iter().for_each(|copies| copies.update(loaded));
        Ok(())
    }

    /// Loads the bundled plugins now, and the files in the background, since a large file takes
    /// many seconds to compile.
    pub fn start(&self, loaded: &Arc<LoadedCatalog>) -> Result<(), config::Error> {
        let mut runtime = self.runtime.lock();
        let (mut loader, mut files) = (Loader::new(&mut runtime), Vec::new());
        for (name, codec) in loaded.codecs() {
            if let Some(PluginSource::File(path)) = &loaded.catalog().customers[name].plugin {
                files.push((fs::metadata(path).map_or(0, |file| file.len()), name.to_owned()));
            } else {
                let load_result = with_new_health(load(&mut loader, &loaded.config, name)?);
                codec
                    .load_result
                    .get_or_init(|| LoadResult { active: Some(load_result), error: None });
            }
        }
        if !files.is_empty() {
            // Small files load first, so that a large one keeps only its own customers waiting.
            files.sort();
            let (this, loaded) = (self.clone(), loaded.clone());
            Stage::spawn("plugin-loader", move || {
                this.load_files(&loaded, files.iter().map(|(_, customer)| customer.as_str()));
                Ok(())
            });
        }
        Ok(())
    }

    fn load_files<'a>(&self, loaded: &LoadedCatalog, customers: impl Iterator<Item = &'a str>) {
        tracing::info!("loading the plugin files; messages are stored, and wait for their plugin");
        let mut runtime = self.runtime.lock();
        let mut loader = Loader::new(&mut runtime);
        for name in customers {
            let load_result = match load(&mut loader, &loaded.config, name) {
                Ok(plugin) => LoadResult { active: Some(with_new_health(plugin)), error: None },
                Err(error) => {
                    let customer = &loaded.catalog().customers[name];
                    let copy = self.copies.as_ref().and_then(|copies| copies.find(name, customer));
                    let plugin = copy.and_then(|copy| {
                        loader.load(&copy, name, &customer.settings, customer.limits).ok()
                    });
                    fall_back(name, &error, plugin.map(with_new_health))
                }
            };
            let codec = loaded.find(name).and_then(|index| loaded.customer(index).codec.as_ref());
            codec.expect("the customer has a plugin").load_result.get_or_init(|| load_result);
        }
        self.copies.iter().for_each(|copies| copies.update(loaded));
        tracing::info!("finished loading the plugin files");
    }
}

fn load(
    loader: &mut Loader<'_>,
    config: &Config,
    name: &str,
) -> Result<Arc<Plugin>, config::Error> {
    let customer = &config.catalog.customers[name];
    let source = customer.plugin.as_ref().expect("the customer has a plugin");
    loader
        .load(source, name, &customer.settings, customer.limits)
        .inspect(|_| tracing::debug!(customer = %name, "loaded the plugin {source}"))
        .map_err(|why| config.origin.error(&format!("customers.{name}.plugin"), format!("{why:#}")))
}

fn with_new_health(plugin: Arc<Plugin>) -> ActivePlugin {
    ActivePlugin { plugin, health: Arc::default() }
}

fn fall_back(customer: &str, error: &config::Error, earlier: Option<ActivePlugin>) -> LoadResult {
    let result = match earlier {
        Some(_) => "keeping the plugin that was loaded before",
        None => "holding the customer's messages until its plugin loads",
    };
    tracing::error!(%customer, "{result}: {error}");
    LoadResult { active: earlier, error: Some(error.to_string()) }
}

/// Whether both configs give the customer the same plugin, settings and limits.
fn is_unchanged(customer: &str, old: &LoadedCatalog, new: &LoadedCatalog) -> bool {
    let [old, new] = [old, new].map(|loaded| {
        let found = loaded.catalog().customers.get(customer);
        found.map(|customer| (&customer.plugin, &customer.settings, customer.limits))
    });
    old == new
}

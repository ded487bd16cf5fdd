"""Giving a scenario's prior to frames from elsewhere."""

import dataclasses

from torchleo.scenario.scenario import Scenario
from torchleo.signal.setup import Setup
from torchleo.signal.surface import SURFACE_FIELDS, numbered
from torchleo.simulator.scene import prior_of, search_of, told_of_errors


def with_prior(setup: Setup, scenario: Scenario) -> Setup:
    """`setup` with the scenario's prior and a search that covers it. Its own rough fix and sigmas stay."""
    prior = prior_of(scenario, len(setup), setup.device)
    if scenario.link.expect_echoes is None:
        # A scenario that makes no echoes does not thereby vouch for frames from elsewhere.
        prior = prior.replace(echoes=prior.echoes or setup.expects_echoes)
    if setup.prior is not None:
        prior = prior.replace(rough_fix=setup.prior.rough_fix, rough_fix_sigma=setup.prior.rough_fix_sigma)
    limits = map(max, dataclasses.astuple(setup.search), dataclasses.astuple(search_of(scenario, setup.numerology)))
    of_scenario = told_of_errors(scenario.effects, len(setup), setup.device)
    told = {name: value for name, value in of_scenario.items() if getattr(setup, name) is None}
    for index, one in enumerate(setup.surfaces[1:], 1):
        told |= {
            numbered(name, index): of_scenario[name]
            for name in of_scenario.keys() & SURFACE_FIELDS
            if getattr(one, name) is None
        }
    return setup.replace(prior=prior, search=type(setup.search)(*limits), **told)

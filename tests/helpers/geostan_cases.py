"""The cases of geostan_fits.json, as calls to geostanpy."""

import functools

import support

import geostanpy as gs

DEATHS = "deaths.male ~ offset(log(pop.at.risk.male))"
BINOMIAL = "cbind(deaths.male, pop.at.risk.male - deaths.male) ~ ICE"
RATE = "log(rate.male) ~ ICE + college"
SENTENCES = "sents ~ offset(log(expected_sents))"


@functools.cache
def calls():
    g, florida = support.shapes("georgia"), support.shapes("sentencing")
    g["income"] = g["income"] / 1000
    A, S = support.edge_graph("georgia_queen", len(g)), support.edge_graph("sentencing_queen", len(florida))
    W, call = gs.row_standardize(A), functools.partial
    insurance = gs.prep_me_data({"insurance": g["insurance.se"]}, gs.prep_car_data(A, quiet=True))
    female = "deaths.female ~ offset(log(pop.at.risk.female))"
    return {
        "acar_gaussian": call(
            gs.stan_car, "log(rate.male) ~ ICE", g, car_parts=gs.prep_car_data(A, "ACAR", quiet=True)
        ),
        "bym": call(gs.stan_icar, SENTENCES, florida, C=S, type="bym"),
        "bym2": call(gs.stan_icar, SENTENCES, florida, C=S, type="bym2", scale_factor=1),
        "icar": call(gs.stan_icar, SENTENCES, florida, C=S),
        "car_binomial": call(gs.stan_car, BINOMIAL, g, C=A, family=gs.binomial()),
        "car_gaussian": call(gs.stan_car, RATE, g, C=A),
        "car_poisson": call(gs.stan_car, DEATHS, g, C=A, family=gs.poisson()),
        "car_poisson_censored": call(gs.stan_car, female, g, C=A, family="poisson", censor_point=9),
        "car_poisson_me": call(
            gs.stan_car, DEATHS + " + insurance", g, C=A, family="poisson", centerx=True, ME=insurance
        ),
        "esf_gaussian": call(gs.stan_esf, "log(rate.male) ~ ICE", g, C=A),
        "esf_poisson": call(gs.stan_esf, SENTENCES, florida, re="~ name", C=S, family="poisson"),
        "glm_binomial": call(gs.stan_glm, BINOMIAL, g, family="binomial"),
        "glm_gaussian": call(gs.stan_glm, RATE, g, C=W),
        "glm_gaussian_me": call(
            gs.stan_glm,
            "log(rate.male) ~ college",
            g,
            centerx=True,
            ME=gs.prep_me_data({"college": g["college.se"]}),
        ),
        "glm_poisson_re": call(
            gs.stan_glm, DEATHS + " + log(income)", g, re="~ GEOID", centerx=True, family="poisson"
        ),
        "glm_student_slx": call(gs.stan_glm, RATE, g, slx="~ ICE", C=W, family=gs.student_t()),
        "sar_poisson": call(gs.stan_sar, DEATHS, g, C=W, family="poisson"),
        **{
            f"sar_{kind.lower()}": call(gs.stan_sar, RATE, g, C=W, type=kind)
            for kind in ("SEM", "SDEM", "SLM", "SDLM")
        },
    }

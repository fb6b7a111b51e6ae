import numpy as np

import torchst as st
from torchst import kernels as K


def test_hmc_converges_with_its_defaults_and_agrees_with_pyros_nuts(external):
    data = st.Data.read(
        external("ny_ozone/observations.csv"), time="date", site="site", coords=["x_km", "y_km"]
    )
    model = st.Model(
        "sqrt(ozone) ~ max_temp + wind_speed + humidity", {"field": K.Separable(K.Matern(0.5), K.AR1())}
    )
    hmc = model.fit(data, "hmc").summary()
    nuts = model.fit(data, "nuts", chains=1, warmup=100, draws=900).summary()
    assert hmc.r_hat.max() <= 1.01
    assert hmc[["ess_bulk", "ess_tail"]].min(axis=None) >= 400
    error = np.sqrt(hmc.sd**2 / hmc.ess_bulk + nuts.sd**2 / nuts.ess_bulk)
    assert ((hmc["mean"] - nuts["mean"]).abs() < 4 * error).all()
    np.testing.assert_allclose(hmc.sd, nuts.sd, rtol=0.12)

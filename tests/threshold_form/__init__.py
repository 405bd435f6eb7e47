"""A fourth form, as a toy: the action is one threshold on risk. Importing it adds its row."""

from aegis_gym.registration import add_form
from threshold_form.form import Threshold

add_form(Threshold)

"""What results are shown in: curves, findings, words, figures and the page. It knows no engine."""
